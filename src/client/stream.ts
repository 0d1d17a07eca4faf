import { Queue } from '../channel/queue.js';
import type { Pending } from '../connection/pending.js';
import { OVERHEAD } from '../dispatch/budget.js';
import { TagwireError } from '../errors.js';

const DONE: IteratorReturnResult<undefined> = { done: true, value: undefined };

/** One stream's results, from when they are read until the caller's loop takes them. Taking them earns credit. */
export class ResultStream<T> implements AsyncIterableIterator<T> {
  readonly #pending: Pending;
  readonly #window: number;
  readonly #maxBytes: number;
  readonly #signal: AbortSignal | undefined;
  readonly #results = new Queue<{ value: T; size: number }>();
  #bytes = 0;
  #taken = 0;
  #sendCredit: ((count: number) => void) | undefined = undefined;
  /** Set once it has ended. The results that came before the end are still given. */
  #end: { error?: unknown } | undefined = undefined;
  readonly #waiters: (() => void)[] = [];

  constructor(pending: Pending, window: number, maxBytes: number, signal: AbortSignal | undefined) {
    this.#pending = pending;
    this.#window = window;
    this.#maxBytes = maxBytes;
    this.#signal = signal;
    pending.promise.then(
      () => this.#finish({}),
      (error) => this.#finish({ error }),
    );
  }

  /** Its call has gone out. */
  start(sendCredit: (count: number) => void): void {
    this.#sendCredit = sendCredit;
  }

  /** Throws `queue_full` if the server keeps to no window, as a handler that calls `context.reply` does not. */
  push(value: T, payloadSize: number): void {
    const size = payloadSize + OVERHEAD;
    if (this.#results.size > this.#window && this.#bytes + size > this.#maxBytes) {
      const why = `the server sent ${this.#results.size} results past a window of ${this.#window}, and they were not read`;
      throw new TagwireError('queue_full', `${why}; send them with server.stream, or raise limits.maxBufferedBytes`);
    }
    this.#results.push({ value, size });
    this.#bytes += size;
    this.#wake();
  }

  async next(): Promise<IteratorResult<T, undefined>> {
    while (this.#results.size === 0 && this.#end === undefined) {
      await new Promise<void>((resolve) => this.#waiters.push(resolve));
    }
    if (this.#signal?.aborted && this.#results.size > 0) this.#stop({ error: this.#signal.reason });
    const result = this.#results.shift();
    if (result === undefined) {
      const end = this.#end as object;
      this.#end = {};
      if ('error' in end) throw end.error;
      return DONE;
    }
    this.#bytes -= result.size;
    if (++this.#taken >= this.#window / 2 && !this.#pending.isSettled) {
      this.#sendCredit?.(this.#taken);
      this.#taken = 0;
    }
    return { done: false, value: result.value };
  }

  /** Leaving the loop calls this. */
  async return(): Promise<IteratorReturnResult<undefined>> {
    this.#stop({});
    return DONE;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #stop(end: { error?: unknown }): void {
    this.#end = end;
    this.#results.extract(undefined);
    this.#pending.giveUp(undefined);
    this.#wake();
  }

  #finish(end: { error?: unknown }): void {
    this.#end ??= end;
    this.#wake();
  }

  #wake(): void {
    if (this.#waiters.length > 0) for (const resolve of this.#waiters.splice(0)) resolve();
  }
}
