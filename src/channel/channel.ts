import { checkCount, TagwireError } from '../errors.js';
import { LinkedList } from './linked-list.js';
import { Queue } from './queue.js';
import { BaseReceiver, type Receipt } from './receiver.js';
import { type WaitOptions, type Withdraw, wait } from './wait.js';

/** The sending side of a channel, Go's `chan<- T`. Only this side can close it. */
export interface SendChannel<T> {
  readonly closed: boolean;
  /** Waits for room, or for a receiver. Rejects with `channel_closed` if the channel closes first. */
  send(value: T, options?: WaitOptions): Promise<void>;
  /** `false` when the channel is full. Throws `channel_closed` when it is closed. */
  trySend(value: T): boolean;
  /**
   * Receivers still get what is buffered, and then `done`. Waiting senders are rejected, and their values are not
   * delivered. Closing twice does nothing.
   */
  close(): void;
}

interface WaitingSend<T> {
  readonly value: T;
  resolve(): void;
  reject(error: unknown): void;
}

function closedError(): TagwireError {
  return new TagwireError('channel_closed', 'the channel is closed; close it only once its senders have finished');
}

/**
 * A bounded queue between tasks, as in Go. With capacity 0, the default, a send waits for its receiver. Waiting senders
 * and receivers are served in the order that they came, and each value goes to one receiver.
 */
export class Channel<T> extends BaseReceiver<T> implements SendChannel<T> {
  readonly capacity: number;
  readonly #buffer = new Queue<T>();
  readonly #senders = new LinkedList<WaitingSend<T>>();
  readonly #receivers = new LinkedList<(receipt: Receipt<T>) => void>();
  #closed = false;

  constructor(capacity = 0) {
    super();
    this.capacity = checkCount(capacity, "a channel's capacity", 0);
  }

  /** How many values are buffered. */
  get size(): number {
    return this.#buffer.size;
  }

  get closed(): boolean {
    return this.#closed;
  }

  trySend(value: T): boolean {
    if (this.#closed) throw closedError();
    const receiver = this.#receivers.shift();
    if (receiver !== undefined) receiver(this.handOver(value));
    else if (this.#buffer.size < this.capacity) this.#buffer.push(value);
    else return false;
    return true;
  }

  async send(value: T, { signal }: WaitOptions = {}): Promise<void> {
    signal?.throwIfAborted();
    if (this.trySend(value)) return;
    await wait<void>(signal, (resolve, reject) => this.enlistSender({ value, resolve, reject }));
  }

  tryReceive(): Receipt<T> | undefined {
    const sender = this.#senders.shift();
    if (sender !== undefined) {
      this.#buffer.push(sender.value);
      sender.resolve();
    }
    if (this.#buffer.size > 0) return this.handOver(this.#buffer.shift() as T);
    return this.#closed ? { value: undefined, done: true } : undefined;
  }

  close(): void {
    this.#closed = true;
    while (this.#receivers.size > 0) this.#receivers.shift()?.({ value: undefined, done: true });
    while (this.#senders.size > 0) this.#senders.shift()?.reject(closedError());
  }

  protected enlistReceiver(receiver: (receipt: Receipt<T>) => void): Withdraw {
    const node = this.#receivers.push(receiver);
    return () => this.#receivers.remove(node);
  }

  /** @internal Only right after `trySend` found no room. */
  enlistSender(sender: WaitingSend<T>): Withdraw {
    const node = this.#senders.push(sender);
    return () => this.#senders.remove(node);
  }

  /** @internal Every received value passes through here. */
  protected handOver(value: T): Receipt<T> {
    return { value, done: false };
  }

  /** @internal Takes buffered values out of turn, from a channel whose senders never wait. */
  extract(matches: ((value: T) => boolean) | undefined, most?: number): T[] {
    return this.#buffer.extract(matches, most);
  }
}
