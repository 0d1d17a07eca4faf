import { clock } from '#platform';
import { Channel } from '../channel/channel.js';
import type { Receipt } from '../channel/receiver.js';
import type { MessageType } from '../schema/message-type.js';
import { Consumer } from './consumer.js';
import type { Delivery } from './delivery.js';
import type { Dispatcher } from './dispatcher.js';
import type { Received } from './handler.js';
import { Inbox } from './inbox.js';
import type { ConsumerSettings } from './settings.js';

type ReceivedMessage = Received<unknown, unknown>;

class NotifyingChannel extends Channel<ReceivedMessage> {
  readonly #onTaken: (entry: ReceivedMessage) => void;

  constructor(onTaken: (entry: ReceivedMessage) => void) {
    // The consumer keeps it within its capacity.
    super(Infinity);
    this.#onTaken = onTaken;
  }

  /** @internal */
  protected override handOver(entry: ReceivedMessage): Receipt<ReceivedMessage> {
    this.#onTaken(entry);
    return super.handOver(entry);
  }
}

/** A type's channel, for the application's own loop. A message is handled when the loop takes it. */
export class ChannelConsumer extends Consumer {
  readonly takesRuns = true;
  readonly channel: Channel<ReceivedMessage>;
  /** The messages in the channel that have not been settled. */
  readonly #deliveries = new Map<ReceivedMessage, Delivery>();
  #taken: Delivery[] = [];
  #scheduled = false;
  /** After `settleQueued`: how much more may come in past the capacity. */
  #spareBytes: number | undefined = undefined;

  constructor(dispatcher: Dispatcher, type: MessageType, settings: ConsumerSettings) {
    super(dispatcher, type, settings);
    this.channel = new NotifyingChannel((entry) => this.#settle(entry));
  }

  get depth(): number {
    return this.channel.size;
  }

  get busy(): number {
    return 0;
  }

  protected put(delivery: Delivery): void {
    const entry = { message: delivery.message, connection: delivery.inbox.connection };
    delivery.inbox.keep(delivery, this.ordered);
    this.#deliveries.set(entry, delivery);
    this.channel.trySend(entry);
    if (this.#spareBytes === undefined) return;
    this.#spareBytes -= delivery.charged + delivery.end - delivery.start;
    this.#settle(entry);
  }

  protected override hasRoom(): boolean {
    return super.hasRoom() || (this.#spareBytes ?? 0) > 0;
  }

  /** From now on a message is handled once it is in the channel: a client may close first and read afterwards. */
  settleQueued(spareBytes: number): void {
    this.#spareBytes ??= spareBytes;
    for (const entry of this.#deliveries.keys()) this.#settle(entry);
  }

  #settle(entry: ReceivedMessage): void {
    const delivery = this.#deliveries.get(entry);
    if (delivery !== undefined) {
      this.#deliveries.delete(entry);
      this.#taken.push(delivery);
      delivery.inbox.succeed(delivery, undefined);
    }
    if (this.#scheduled) return;
    // The turn passes on only after every promise callback, so the loop has seen a message before the next type's starts.
    this.#scheduled = true;
    queueMicrotask(() => {
      const taken = this.#taken;
      this.#taken = [];
      this.#scheduled = false;
      clock.endOfTick(() => this.#release(taken));
    });
  }

  #release(taken: Delivery[]): void {
    this.admitWaiters();
    Inbox.releaseAll(taken);
  }

  protected extract(matches: (delivery: Delivery) => boolean): Delivery[] {
    const extracted: Delivery[] = [];
    this.channel.extract((entry) => {
      const delivery = this.#deliveries.get(entry);
      if (delivery === undefined || !matches(delivery)) return false;
      extracted.push(delivery);
      return this.#deliveries.delete(entry);
    });
    return extracted;
  }

  override close(): void {
    this.channel.close();
  }
}
