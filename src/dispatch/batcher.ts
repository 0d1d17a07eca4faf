import { clock } from '#platform';
import { Channel } from '../channel/channel.js';
import type { TagwireError } from '../errors.js';
import type { Timer } from '../platform/types.js';
import type { MessageType } from '../schema/message-type.js';
import { BatchContext, BatchEntry } from './batch.js';
import { Consumer } from './consumer.js';
import type { Delivery } from './delivery.js';
import type { Dispatcher } from './dispatcher.js';
import type { BatchHandler } from './handler.js';
import { Inbox } from './inbox.js';
import { RunningTasks } from './running.js';
import type { ConsumerSettings } from './settings.js';

/** With what its handler was given. In a `Map`, V8's outgrown tables would keep finished batches from being collected. */
type Batch = Delivery[] & { readonly items: BatchEntry[] };

/** Runs a type's batch handler. One connection's messages, or one key's, are never in two batches at once. */
export class Batcher extends Consumer {
  readonly takesRuns = true;
  readonly running: RunningTasks<Batch>;

  readonly #original: BatchHandler<unknown, unknown>;
  #handler: BatchHandler<unknown, unknown>;
  readonly #channel: Channel<Delivery>;
  readonly #fullSize: number;
  /** The connections or keys in running batches; only kept where batches can overlap and order matters. */
  readonly #taken: Set<unknown> | undefined;
  #busy = 0;
  /** Whether what is in the channel has waited long enough. */
  #due = false;
  #timer: Timer | undefined = undefined;
  #scheduled = false;

  constructor(
    dispatcher: Dispatcher,
    type: MessageType,
    settings: ConsumerSettings,
    handler: BatchHandler<unknown, unknown>,
  ) {
    super(dispatcher, type, settings);
    this.#original = this.#handler = handler;
    this.running = new RunningTasks(settings.timeoutMs, (batch, value, hasFailed) =>
      this.#finish(batch, value, hasFailed),
    );
    this.#channel = new Channel(settings.capacity);
    this.#fullSize = Math.min(settings.maxSize, settings.capacity);
    this.#taken = settings.concurrency > 1 && settings.ordering !== 'none' ? new Set() : undefined;
  }

  get depth(): number {
    return this.#channel.size;
  }

  get busy(): number {
    return this.#busy;
  }

  compose(wrap: (handler: BatchHandler<unknown, unknown>) => BatchHandler<unknown, unknown>): void {
    this.#handler = wrap(this.#original);
  }

  protected put(delivery: Delivery): void {
    delivery.inbox.keep(delivery, this.ordered);
    this.#channel.trySend(delivery);
    if (this.#due === false || this.#scheduled === false || this.#channel.size === this.#fullSize) this.#plan();
  }

  /** Apart from `put`, since a function that holds a closure allocates on every call. */
  #plan(): void {
    const { maxWaitMs, concurrency } = this.settings;
    if (maxWaitMs === 0 || this.dispatcher.skipsBatchWait) this.#makeDue();
    else if (!this.#due && maxWaitMs < Infinity) this.#timer ??= clock.setTimer(() => this.#makeDue(), maxWaitMs);
    if (this.#channel.size === this.#fullSize && this.#busy < concurrency) queueMicrotask(() => this.#start());
  }

  override startPartialBatch(): void {
    if (this.#channel.size > 0) this.#makeDue();
  }

  /** Starts after this round of reads, so that one batch takes what every connection has brought. */
  #makeDue(): void {
    this.#due = true;
    if (this.#scheduled) return;
    this.#scheduled = true;
    clock.nextTurn(() => {
      this.#scheduled = false;
      this.#start();
    });
  }

  #orderKeyOf(delivery: Delivery): unknown {
    return this.settings.ordering === 'connection' ? delivery.inbox : delivery.key;
  }

  #start(): void {
    const taken = this.#taken;
    while (this.#busy < this.settings.concurrency && this.#channel.size >= (this.#due ? 1 : this.#fullSize)) {
      const batch = this.#channel.extract(
        taken && ((each) => !taken.has(this.#orderKeyOf(each))),
        this.settings.maxSize,
      );
      if (batch.length === 0) return;
      if (taken !== undefined) for (const delivery of batch) taken.add(this.#orderKeyOf(delivery));
      if (this.#channel.size === 0) this.#forgetWait();
      this.#run(batch);
      this.admitWaiters();
    }
  }

  #forgetWait(): void {
    clock.clearTimer(this.#timer);
    this.#timer = undefined;
    this.#due = false;
  }

  #run(batch: Delivery[]): void {
    const items = new Array<BatchEntry>(batch.length);
    for (let index = 0; index < batch.length; index++) items[index] = new BatchEntry(batch[index]);
    this.#busy++;
    // A copy, since the handler may sort or empty its array.
    this.running.add(
      Object.assign(batch, { items }),
      new Promise((resolve) => resolve(this.#handler(items.slice(), new BatchContext(batch[0])))),
    );
  }

  #finish(batch: Batch, error: unknown, hasFailed: boolean): void {
    BatchEntry.settle(batch.items, hasFailed ? { error } : undefined);
    this.#busy--;
    if (this.#taken !== undefined) for (const delivery of batch) this.#taken.delete(this.#orderKeyOf(delivery));
    Inbox.releaseAll(batch);
    if (this.#channel.size >= this.#fullSize) this.#start();
    else if (this.#due) this.#makeDue();
  }

  protected extract(matches: (delivery: Delivery) => boolean): Delivery[] {
    const extracted = this.#channel.extract(matches);
    if (this.#channel.size === 0) this.#forgetWait();
    return extracted;
  }

  override interrupt(error: TagwireError): void {
    this.running.interrupt(error);
  }

  override close(): void {
    this.running.close();
    this.#forgetWait();
  }
}
