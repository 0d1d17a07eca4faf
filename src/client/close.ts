import { clock } from '#platform';
import { TagwireError } from '../errors.js';
import type { ClientCore } from './core.js';

/** What `client.close()` does. */
export async function closeGracefully(core: ClientCore, timeoutMs: number): Promise<void> {
  const { client, queue, settings, closed, inHandler } = core;
  const late = (): void => core.destroy(new TagwireError('timeout', `closing took over ${timeoutMs} ms`));
  const timer = timeoutMs < Infinity ? clock.setTimer(late, timeoutMs) : undefined;
  void closed.then(() => clock.clearTimer(timer));

  // Whatever stops these from finishing is counted in `dropped`.
  // A WebSocket reads nothing after its close, so there a flush collects the replies first.
  const collects = core.transport.halfCloses === false && core.control && queue.link !== undefined;
  const sent =
    collects || (settings.resend && !queue.isEmpty)
      ? client.flush().catch(() => {})
      : queue.isEmpty
        ? undefined
        : new Promise((run) => queue.add({ size: 0, run }));
  core.refuseSends(new TagwireError('connection_lost', 'the client has been closed'));
  core.dispatcher.settleQueued();
  if (sent !== undefined) await Promise.race([sent, closed]);
  core.stop(undefined);
  core.link?.output.end();

  // A handler that awaited the end of all handlers would wait for itself.
  if (!inHandler) await closed;
  const cause = core.dropped;
  if (cause === undefined) return;
  const what = settings.resend ? 'were not confirmed' : 'were not sent';
  throw new TagwireError('connection_lost', `some messages ${what}: ${cause.message}`, { cause });
}
