import { setImmediate as nextTurn } from 'node:timers/promises';
import { peerError } from '../errors.js';
import type { Hub } from './hub.js';

/** Finishes what has been read, or at the deadline abandons it. Returns how many messages were abandoned. */
export async function shutDown(hub: Hub, timeoutMs: number): Promise<number> {
  const { dispatcher } = hub;
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<void>((resolve) => {
    if (timeoutMs < Infinity) timer = setTimeout(resolve, timeoutMs);
  });
  // Not in the caller's stack, which may be a handler's.
  await undefined;
  dispatcher.hurried = true;
  dispatcher.hurry();
  for (const session of hub.sessions) session.shutDown();
  if (hub.sessions.size > 0) {
    await Promise.race([deadline, new Promise<void>((resolve) => Object.assign(hub, { onEmpty: resolve }))]);
  }

  const failedBefore = dispatcher.stats().failed;
  if (hub.sessions.size > 0) await abandon(hub, timeoutMs);
  const abandoned = dispatcher.stats().failed - failedBefore;
  dispatcher.close();
  await Promise.race([deadline, Promise.all(hub.closeHooks)]);
  clearTimeout(timer);
  await hub.deadLetters?.close();
  hub.log.flush();
  return abandoned;
}

async function abandon(hub: Hub, timeoutMs: number): Promise<void> {
  const error = peerError('shutdown', `the server shut down, and this message had not finished in ${timeoutMs} ms`);
  const sessions = [...hub.sessions];
  // Each step frees room and turns, which must start nothing.
  for (const { inbox } of sessions) inbox.hold();
  hub.dispatcher.evict(undefined, error);
  for (const session of sessions) session.close('shutdown');
  hub.dispatcher.interrupt(error);
  for (const session of sessions) {
    session.outbox.flush();
    session.cut('shutdown');
    session.onClose();
  }
  // Handlers that heed their signal return now, so `onClose` runs before shutdown resolves.
  await nextTurn();
  for (const session of sessions) hub.retire(session);
}
