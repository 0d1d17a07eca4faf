import { peerError } from '../errors.js';
import type { Limits } from './limits.js';
import type { Session } from './session.js';

/** How long `close()` waits for running handlers before it half-closes without their replies. */
const CLOSE_GRACE_MS = 5000;

/** How often connections are looked at: a deadline is met within about a quarter of its length, or two seconds. */
export function sweepIntervalOf(limits: Limits): number {
  const { frameTimeoutMs, handshakeTimeoutMs, idleTimeoutMs, claimTimeoutMs, writeTimeoutMs } = limits;
  const shortest = Math.min(frameTimeoutMs, handshakeTimeoutMs, idleTimeoutMs, claimTimeoutMs, writeTimeoutMs);
  return Math.min(1000, Math.max(2, Math.floor(shortest / 8)));
}

/** One look of the sweep at one connection. One that no deadline applies to keeps no counts. */
export function checkDeadlines(session: Session, limits: Limits, elapsed: number): void {
  const applies =
    session.countUnsent() > 0 ||
    session.intake.reader.buffered > 0 ||
    session.handshaking ||
    session.closed ||
    limits.idleTimeoutMs < Infinity ||
    (limits.claimTimeoutMs < Infinity && session.key === undefined);
  session.deadlines = applies ? (session.deadlines ?? new Deadlines()) : undefined;
  session.deadlines?.check(session, limits, elapsed);
}

/** The time for which something has been so at every look. The first look only starts the count, at 0. */
function tick(ms: number, isSo: boolean, elapsed: number): number {
  return isSo ? (ms < 0 ? 0 : ms + elapsed) : -1;
}

/**
 * One connection's deadlines. A server-wide sweep compares counters that are kept anyway, so reading a frame touches
 * no timer and no clock. Time for which the server has paused reading is left out.
 */
export class Deadlines {
  #bytesRead = 0;
  #frameStart = 0;
  #bytesSent = 0;
  #frameMs = -1;
  #idleMs = -1;
  #claimMs = -1;
  #writeMs = -1;
  #handshakeMs = -1;
  #closeMs = -1;

  check(session: Session, limits: Limits, elapsed: number): void {
    this.#checkOutput(session, limits, elapsed);
    this.#handshakeMs = tick(this.#handshakeMs, session.handshaking, elapsed);
    if (this.#handshakeMs >= limits.handshakeTimeoutMs) {
      const error = peerError('handshake_timeout', `onConnect or TLS took over ${limits.handshakeTimeoutMs} ms`);
      session.close(error.code, error);
      session.cut(error.code);
    } else if (session.intake.discarded === undefined)
      this.#checkInput(session, limits, session.intake.paused ? 0 : elapsed);
  }

  #checkInput(session: Session, limits: Limits, elapsed: number): void {
    const { bytesRead, bytesTaken: frameStart } = session.intake;
    if (frameStart !== this.#frameStart) this.#frameMs = -1;
    if (bytesRead !== this.#bytesRead) this.#idleMs = -1;
    this.#frameStart = frameStart;
    this.#bytesRead = bytesRead;
    this.#frameMs = tick(this.#frameMs, frameStart < bytesRead, elapsed);
    this.#idleMs = tick(this.#idleMs, session.inbox.pending === 0 && !session.handshaking, elapsed);
    // Until its first message has finished, a peer may be waiting for the server to get to its login.
    const isQueued = session.inbox.pending > 0 && session.inbox.pending === session.inbox.position;
    this.#claimMs = tick(this.#claimMs, session.key === undefined, isQueued ? 0 : elapsed);

    if (this.#frameMs >= limits.frameTimeoutMs) {
      const what = `frameTimeoutMs (${limits.frameTimeoutMs}) ran out`;
      session.drain('frame_timeout', session.unfinishedFrame('frame_timeout', what));
    } else if (this.#idleMs >= limits.idleTimeoutMs) session.drain('idle_timeout');
    else if (this.#claimMs >= limits.claimTimeoutMs) {
      session.close('claim_timeout', peerError('claim_timeout', `no key was claimed in ${limits.claimTimeoutMs} ms`));
    }
  }

  #checkOutput(session: Session, limits: Limits, elapsed: number): void {
    const { outbox } = session;
    const bytesSent = outbox.handed - outbox.stream.writableLength;
    if (bytesSent !== this.#bytesSent) this.#writeMs = -1;
    this.#bytesSent = bytesSent;
    this.#writeMs = tick(this.#writeMs, outbox.unsent > 0, elapsed);
    if (this.#writeMs >= limits.writeTimeoutMs) {
      session.cut('slow_reader', peerError('slow_reader', `the peer read nothing for ${limits.writeTimeoutMs} ms`));
    }
    this.#closeMs = tick(this.#closeMs, session.closed && !outbox.closed, elapsed);
    if (this.#closeMs >= CLOSE_GRACE_MS) outbox.end();
  }
}
