import type { ChildProcess } from 'node:child_process';
import type { Untyped } from '../schema/message-type.js';

/**
 * Closes the connections that a worker was being handed when it ended. node:cluster keeps each one open in the primary
 * until the worker acknowledges it, so its peer would wait for ever. There is no public event for a handoff; should
 * the private messages change, this sees none and does nothing.
 */
export function closeLostHandoffs(child: ChildProcess): void {
  const unacknowledged = new Map<number, { close?(): void }>();
  const { send } = child;
  child.send = (...args: Untyped[]) => {
    const [message, handle] = args;
    if (message?.act === 'newconn' && handle) unacknowledged.set(message.seq, handle);
    return Reflect.apply(send, child, args);
  };
  child.on('internalMessage', (message: Untyped) => unacknowledged.delete(message?.ack));
  child.once('close', () => {
    for (const handle of unacknowledged.values()) handle.close?.();
  });
}
