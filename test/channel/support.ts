import { setImmediate } from 'node:timers/promises';
import { Channel } from 'tagwire/channel';

export const DONE = { value: undefined, done: true };
export const got = (value) => ({ value, done: false });

/** Channels have no timers, so after this everything that can settle has. */
export const settle = () => setImmediate();

/** `'waiting'`, `{ value }` or `{ error }`. */
export function outcomeOf(promise) {
  const outcome = promise.then(
    (value) => ({ value }),
    (error) => ({ error }),
  );
  return Promise.race([outcome, setImmediate('waiting')]);
}

/** A full channel. */
export function holding(...values) {
  const channel = new Channel(values.length);
  for (const value of values) channel.trySend(value);
  return channel;
}

export function closedWith(...values) {
  const channel = holding(...values);
  channel.close();
  return channel;
}

export async function drain(channel) {
  const values = [];
  for await (const value of channel) values.push(value);
  return values;
}
