import { TagwireError } from '../errors.js';

/**
 * What every wait takes. An aborted wait rejects with the signal's reason, and has neither sent nor received. If the
 * value was handed over before the abort, the wait succeeds.
 */
export interface WaitOptions {
  signal?: AbortSignal | undefined;
}

/** Takes a waiter off whatever it waits on. */
export type Withdraw = () => void;

/**
 * A promise for whatever `enlist` signs up for; `enlist` must not settle it at once. Settling and aborting each
 * withdraw the waiter in the same step, so a value is never handed to a waiter that has given up.
 */
export function wait<T>(
  signal: AbortSignal | undefined,
  enlist: (resolve: (value: T) => void, reject: (error: unknown) => void) => Withdraw,
): Promise<T> {
  return new Promise((resolve, reject) => {
    if (signal && typeof signal.addEventListener !== 'function') {
      throw new TagwireError('bad_option', 'signal must be an AbortSignal, such as controller.signal');
    }
    const after =
      <V>(settle: (value: V) => void) =>
      (value: V): void => {
        withdraw();
        signal?.removeEventListener('abort', abort);
        settle(value);
      };
    const abort = (): void => after(reject)(signal?.reason);
    const withdraw = enlist(after(resolve), after(reject));
    signal?.addEventListener('abort', abort);
  });
}
