import { Channel } from '../channel/channel.js';
import type { Place } from '../channel/line.js';
import type { TagwireError } from '../errors.js';
import type { MessageType } from '../schema/message-type.js';
import { BatchContext, Item, type Thrown } from './batch.js';
import { Consumer } from './consumer.js';
import type { Delivery } from './delivery.js';
import type { Dispatcher } from './dispatcher.js';
import type { BatchHandler } from './handler.js';
import { Inbox } from './inbox.js';
import { isThenable, Running, type Task } from './running.js';
import type { Settings } from './settings.js';

/** Runs a type's batch handler. One connection's messages, or one key's, are never in two batches at once. */
export class Batcher extends Consumer {
  readonly original: BatchHandler<unknown, unknown>;
  handler: BatchHandler<unknown, unknown>;
  readonly running: Running;

  readonly #channel: Channel<Delivery>;
  readonly #fullSize: number;
  /** The connections or keys in running batches; only kept where batches can overlap and order matters. */
  readonly #taken: Set<unknown> | undefined;
  #busy = 0;
  /** Whether what is in the channel has waited long enough. */
  #due = false;
  #timer: NodeJS.Timeout | undefined = undefined;
  #scheduled = false;

  constructor(dispatcher: Dispatcher, type: MessageType, settings: Settings, handler: BatchHandler<unknown, unknown>) {
    super(dispatcher, type, settings);
    this.takesRuns = true;
    this.original = this.handler = handler;
    this.running = new Running(settings.timeoutMs);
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

  protected put(delivery: Delivery): void {
    this.add(delivery);
    if (this.#due === false || this.#scheduled === false || this.#channel.size === this.#fullSize) this.#plan(delivery);
  }

  /** Up to what `depth` an ordered message needs only to be decoded and added. */
  get quietDepth(): number {
    const { guard, tap } = this.dispatcher;
    if (!this.#due || !this.#scheduled || !this.ordered || this.waiting > 0 || guard || tap) return 0;
    return this.depth < this.#fullSize ? this.#fullSize - 1 : this.settings.capacity;
  }

  add(delivery: Delivery): void {
    delivery.inbox.charge(delivery);
    this.#channel.trySend(delivery);
  }

  /** Apart from `put`, since a function that holds a closure allocates on every call. */
  #plan(delivery: Delivery): void {
    const { maxWaitMs, concurrency } = this.settings;
    // A Flush or a shutdown may already be waiting for it.
    if (maxWaitMs === 0 || delivery.period.end >= 0 || this.dispatcher.hurried) this.#makeDue();
    else if (!this.#due && maxWaitMs < Infinity) this.#timer ??= setTimeout(() => this.#makeDue(), maxWaitMs);
    if (this.#channel.size === this.#fullSize && this.#busy < concurrency) queueMicrotask(() => this.#start());
  }

  override hurry(): void {
    if (this.#channel.size > 0) this.#makeDue();
  }

  /** Starts after this round of reads, so that one batch takes what every connection has brought. */
  #makeDue(): void {
    this.#due = true;
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#start();
    });
  }

  #laneOf(delivery: Delivery): unknown {
    return this.settings.ordering === 'connection' ? delivery.inbox : delivery.key;
  }

  #start(): void {
    const taken = this.#taken;
    while (this.#busy < this.settings.concurrency && this.#channel.size >= (this.#due ? 1 : this.#fullSize)) {
      const batch = this.#channel.extract(taken && ((each) => !taken.has(this.#laneOf(each))), this.settings.maxSize);
      if (batch.length === 0) return;
      if (taken !== undefined) for (const delivery of batch) taken.add(this.#laneOf(delivery));
      if (this.#channel.size === 0) this.#forgetWait();
      this.#run(batch);
      this.invite();
    }
  }

  #forgetWait(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#due = false;
  }

  #run(batch: Delivery[]): void {
    const items = new Array<Item>(batch.length);
    for (let index = 0; index < batch.length; index++) items[index] = new Item(batch[index]);
    let result: unknown;
    let task: Place<Task> | undefined;
    this.#busy++;
    try {
      // A copy, since the handler may sort or empty its array.
      result = this.handler(items.slice(), new BatchContext(batch[0]));
      if (isThenable(result)) task = this.running.add(batch);
    } catch (thrown) {
      result = Promise.reject(thrown);
    }
    const finish = (failure: Thrown | undefined): void => {
      if (task !== undefined) this.running.delete(task);
      Item.settle(items, failure);
      this.#busy--;
      if (this.#taken !== undefined) for (const delivery of batch) this.#taken.delete(this.#laneOf(delivery));
      Inbox.releaseAll(batch);
      if (this.#channel.size >= this.#fullSize) this.#start();
      else if (this.#due) this.#makeDue();
    };
    Promise.resolve(result).then(
      () => finish(undefined),
      (error) => finish({ error }),
    );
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
