import { TagwireError } from '../errors.js';
import { BaseReceiver, type Receipt, type ReceiveChannel } from './receiver.js';
import type { Withdraw } from './wait.js';

// A view of its sources. Forwarding tasks would each hold a value, which a cancelled receiver would lose.
class Merged<T> extends BaseReceiver<T> {
  /** Those not yet seen to be done, the longest unserved first. */
  readonly #open: Set<ReceiveChannel<T>>;

  constructor(sources: ReceiveChannel<T>[]) {
    super();
    this.#open = new Set(sources);
  }

  tryReceive(): Receipt<T> | undefined {
    for (const source of this.#open) {
      const receipt = source.tryReceive();
      if (receipt === undefined) continue;
      this.#open.delete(source);
      if (receipt.done) continue;
      this.#open.add(source);
      return receipt;
    }
    return this.#open.size === 0 ? { value: undefined, done: true } : undefined;
  }

  protected enlistReceiver(receiver: (receipt: Receipt<T>) => void): Withdraw {
    let open = this.#open.size;
    const withdrawals = Array.from(this.#open, (source) =>
      BaseReceiver.enlist(source, (receipt) => {
        if (receipt.done && --open > 0) return;
        withdrawAll();
        if (this.#open.delete(source)) this.#open.add(source);
        receiver(receipt);
      }),
    );
    const withdrawAll = (): void => {
      for (const withdraw of withdrawals) withdraw();
    };
    return withdrawAll;
  }
}

/**
 * Fan-in: receives from the channels in turn, and is done when all are. It takes a value only when asked for one. It
 * has no buffer and no task, so dropping it or cancelling a receive loses nothing.
 */
export function merge<Channels extends ReceiveChannel<unknown>[]>(
  ...channels: Channels
): ReceiveChannel<Channels[number] extends ReceiveChannel<infer T> ? T : never> {
  if (!channels.every((channel) => channel instanceof BaseReceiver)) {
    throw new TagwireError('bad_option', 'merge takes channels as separate arguments: merge(a, b) or merge(...list)');
  }
  return new Merged(channels) as never;
}
