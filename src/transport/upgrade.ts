import type { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { peerError, toError } from '../errors.js';
import type { Link } from './link.js';
import { listenTo, stopListening } from './stream-events.js';

/** Moves a link to the stream that `wrap` makes of its own. If that fails, the link is closed. */
export async function upgrade(link: Link, wrap: (stream: Duplex) => Promise<Duplex>): Promise<void> {
  const { intake, inbox, outbox, stream: plain } = link;
  link.readHolds++;
  inbox.hold();
  // Frames written in this turn of the event loop, such as the reply that agrees to TLS, still go out as they are.
  // They are held until the switch, or a quick peer's first TLS bytes could be read as frames.
  outbox.corked = true;
  await nextTurn();
  outbox.corked = false;
  outbox.flush();
  try {
    if (link.reason !== undefined) throw link.lostError();
    if (intake.reader.buffered > 0 || inbox.waiting > 0 || outbox.unsent > plain.writableLength) {
      throw peerError('tls_failed', 'more plain frames were under way when TLS was to start');
    }
    stopListening(plain);
    outbox.corked = true;
    outbox.stream = intake.stream = await wrap(plain);
    listenTo(link.stream, link);
    if (link.reason !== undefined) throw link.lostError();
  } catch (thrown) {
    link.close('tls_failed', toError(thrown));
    link.cut('tls_failed');
    link.onClose();
    throw thrown;
  }
  outbox.corked = false;
  outbox.flush();
  link.readHolds--;
  inbox.unhold();
  intake.pump();
}
