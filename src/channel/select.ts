import { TagwireError } from '../errors.js';
import { Channel, type SendChannel } from './channel.js';
import { BaseReceiver, type Receipt, type ReceiveChannel } from './receiver.js';
import { type WaitOptions, wait } from './wait.js';

/**
 * A channel to receive from, `{ channel, send }` to send, or `undefined` for a case that is switched off. A closed
 * channel is always ready to receive from, and a send to one rejects with `channel_closed`.
 */
export type SelectCase = ReceiveChannel<unknown> | { channel: SendChannel<never>; send: unknown } | undefined;

/** The case that ran, by its key, with the receipt if it received. */
export type Selected<Cases> = {
  [Key in keyof Cases]-?: NonNullable<Cases[Key]> extends ReceiveChannel<infer T>
    ? { case: Key } & Receipt<T>
    : { case: Key };
}[keyof Cases];

/** Holds each sent value to its channel's type. */
type Checked<Cases> = {
  [Key in keyof Cases]: NonNullable<Cases[Key]> extends { channel: SendChannel<infer T> }
    ? { send: T } | undefined
    : unknown;
};

type Case = BaseReceiver<unknown> | { channel: Channel<unknown>; send: unknown };

function isSendCase(entry: object | null): boolean {
  return (entry as { channel?: unknown } | null)?.channel instanceof Channel && 'send' in (entry as object);
}

/** In random order, so that no ready case starves. */
function shuffled(cases: Record<string, SelectCase>): [string, Case][] {
  const entries: [string, Case][] = [];
  for (const [key, entry] of Object.entries(cases)) {
    if (entry === undefined) continue;
    if (!(entry instanceof BaseReceiver || isSendCase(entry))) {
      throw new TagwireError('bad_option', `the case ${JSON.stringify(key)} must be a channel or { channel, send }`);
    }
    entries.splice(Math.floor(Math.random() * (entries.length + 1)), 0, [key, entry as Case]);
  }
  return entries;
}

function runReady(entries: [string, Case][]): unknown {
  for (const [key, entry] of entries) {
    const outcome = entry instanceof BaseReceiver ? entry.tryReceive() : entry.channel.trySend(entry.send) && {};
    if (outcome) return { case: key, ...outcome };
  }
  return undefined;
}

/** Runs one case that is ready, or returns `undefined`: Go's `select` with a `default`. */
export function trySelect<Cases extends Record<string, SelectCase>>(
  cases: Cases & Checked<Cases>,
): Selected<Cases> | undefined {
  return runReady(shuffled(cases)) as Selected<Cases> | undefined;
}

/** Waits until a case is ready, and runs exactly that one. Among ready cases, each is as likely as any other. */
export async function select<Cases extends Record<string, SelectCase>>(
  cases: Cases & Checked<Cases>,
  { signal }: WaitOptions = {},
): Promise<Selected<Cases>> {
  signal?.throwIfAborted();
  const entries = shuffled(cases);
  const selected =
    runReady(entries) ??
    wait<unknown>(signal, (resolve, reject) => {
      const withdrawals = entries.map(([key, entry]) =>
        entry instanceof BaseReceiver
          ? BaseReceiver.enlist(entry, (receipt) => resolve({ case: key, ...receipt }))
          : entry.channel.enlistSender({ value: entry.send, resolve: () => resolve({ case: key }), reject }),
      );
      return () => {
        for (const withdraw of withdrawals) withdraw();
      };
    });
  return selected as Selected<Cases>;
}
