import { checkCount } from '../errors.js';
import { type WaitOptions, type Withdraw, wait } from './wait.js';

/** A value, or `done` once the channel is closed and empty: Go's `value, ok := <-channel`. */
export type Receipt<T> = { value: T; done: false } | { value: undefined; done: true };

/**
 * The receiving side of a channel, Go's `<-chan T`. Leaving a `for await` early closes nothing and takes nothing more.
 */
export interface ReceiveChannel<T> extends AsyncIterable<T> {
  /** Waits for a value. In a `Promise.race` it takes one even if it loses, so use `select` or a `signal` instead. */
  receive(options?: WaitOptions): Promise<Receipt<T>>;
  /** As `receive`, but `undefined` where that would wait. */
  tryReceive(): Receipt<T> | undefined;
  /** Waits for one value, and takes up to `most` that are ready. Empty means closed. */
  receiveMany(most: number, options?: WaitOptions): Promise<T[]>;
  /** For a `for await` that a signal can end. */
  values(options?: WaitOptions): AsyncIterableIterator<T>;
}

/** Every way to receive, built on two steps: take now, or be called with the next value. */
export abstract class BaseReceiver<T> implements ReceiveChannel<T> {
  abstract tryReceive(): Receipt<T> | undefined;

  /** For `select` and `merge`, and only right after `tryReceive` found nothing. The receiver is called once. */
  protected abstract enlistReceiver(receiver: (receipt: Receipt<T>) => void): Withdraw;

  /** @internal */
  static enlist<T>(source: ReceiveChannel<T>, receiver: (receipt: Receipt<T>) => void): Withdraw {
    return (source as BaseReceiver<T>).enlistReceiver(receiver);
  }

  receive({ signal }: WaitOptions = {}): Promise<Receipt<T>> {
    if (signal?.aborted) return Promise.reject(signal.reason);
    const receipt = this.tryReceive();
    return receipt ? Promise.resolve(receipt) : wait(signal, (resolve) => this.enlistReceiver(resolve));
  }

  async receiveMany(most: number, options?: WaitOptions): Promise<T[]> {
    checkCount(most, 'the count given to receiveMany', 1);
    const values: T[] = [];
    let receipt: Receipt<T> | undefined = await this.receive(options);
    while (receipt?.done === false && values.push(receipt.value) < most) receipt = this.tryReceive();
    return values;
  }

  values(options?: WaitOptions): AsyncIterableIterator<T> {
    return {
      next: () => this.receive(options),
      [Symbol.asyncIterator]() {
        return this;
      },
    };
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return this.values();
  }
}
