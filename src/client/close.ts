import { TagwireError } from '../errors.js';
import type { Supervisor } from './supervisor.js';

/** What `client.close()` does. */
export async function closeGracefully(supervisor: Supervisor, timeoutMs: number): Promise<void> {
  const { client, spool, settings, closed, inHandler } = supervisor;
  const late = (): void => supervisor.destroy(new TagwireError('timeout', `closing took over ${timeoutMs} ms`));
  const timer = timeoutMs < Infinity ? setTimeout(late, timeoutMs) : undefined;
  void closed.then(() => clearTimeout(timer));

  // Whatever stops these from finishing is counted in `dropped`.
  const sent = spool.isEmpty
    ? undefined
    : settings.resend
      ? client.flush().catch(() => {})
      : new Promise((run) => spool.add({ size: 0, run }));
  supervisor.refuseSends(new TagwireError('connection_lost', 'the client has been closed'));
  supervisor.dispatcher.letGo();
  if (sent !== undefined) await Promise.race([sent, closed]);
  supervisor.stop(undefined);
  supervisor.link?.outbox.end();

  // A handler that awaited the end of all handlers would wait for itself.
  if (!inHandler) await closed;
  const cause = supervisor.dropped;
  if (cause === undefined) return;
  const what = settings.resend ? 'were not confirmed' : 'were not sent';
  throw new TagwireError('connection_lost', `some messages ${what}: ${cause.message}`, { cause });
}
