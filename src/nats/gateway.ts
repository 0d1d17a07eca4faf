import type { BatchItem } from '../dispatch/handler.js';
import { checkKeys, StatusError, TagwireError } from '../errors.js';
import { infoOf, type MessageType } from '../schema/message-type.js';
import { type Connection, peerOf } from '../server/connection.js';
import { Server } from '../server/server.js';
import { Bus } from './bus.js';
import { deliverPushes } from './deliver-pushes.js';
import { escapeText, HEADER, HEADROOM, orderOfKey, partitionOf, subjectOfType } from './format.js';
import { checkOptions, type ForwardOptions, type NatsOptions } from './options.js';
import { Letter, Publisher } from './publisher.js';
import { Pushes } from './pushes.js';
import { Streams } from './streams.js';
import type { Gateway } from './types.js';

type Item = BatchItem<unknown, Connection>;
type Ordering = NonNullable<ForwardOptions<unknown, Connection>['ordering']>;

const FORWARD_KEYS = ['ordering', 'capacity', 'whenFull', 'concurrency', 'maxSize', 'deadLetters'];

class NatsGateway extends Pushes implements Gateway {
  readonly #server: Server;
  readonly #bus: Bus;
  readonly #partitions: number;
  readonly #publisher: Publisher;
  #count = 0;
  #left: Promise<void> | undefined = undefined;

  constructor(server: Server, bus: Bus, streams: Streams) {
    super(bus);
    this.#server = server;
    this.#bus = bus;
    this.#partitions = streams.partitions;
    this.#publisher = new Publisher(bus, () => streams.main());
    deliverPushes(bus, server);
  }

  forward(given: MessageType<unknown, never>, options: ForwardOptions<never, Connection> = {}): this {
    checkKeys(options, FORWARD_KEYS, 'forward');
    const type = given as MessageType;
    infoOf(type);
    const { concurrency = 8, capacity = 4096, maxSize = 1000, ordering = 'connection' } = options as ForwardOptions;
    // The server never has one connection's or one key's messages in two batches, so order is a matter for each batch.
    this.#server.handleBatch(type, (batch) => this.#store(type, ordering, batch), {
      ...options,
      concurrency,
      capacity,
      maxSize,
      ordering,
    });
    return this;
  }

  async #store(type: MessageType, ordering: Ordering, batch: Item[]): Promise<void> {
    const subject = subjectOfType(type.typeName);
    const letters = new Map<Letter, Item>();
    const runs = new Map<string, Letter[]>();
    for (const item of batch) {
      try {
        const [lane, letter] = this.#letterOf(type, subject, ordering, item);
        letters.set(letter, item);
        const run = runs.get(lane);
        if (run === undefined) runs.set(lane, [letter]);
        else run.push(letter);
      } catch (thrown) {
        // As a `StatusError`, the sender is told the code.
        item.fail(thrown instanceof TagwireError ? new StatusError(thrown.code, thrown.message) : thrown);
      }
    }
    const pipelined = typeof ordering !== 'function';
    await Promise.all(Array.from(runs.values(), (run) => this.#publisher.store(run, pipelined)));
    for (const [{ rejection }, item] of letters) {
      if (rejection === undefined) continue;
      item.fail(new StatusError('too_large_for_nats', `NATS refused this ${type.typeName}: ${rejection}`));
    }
  }

  /** Returns the letter, and what it keeps its order with. */
  #letterOf(type: MessageType, subject: string, ordering: Ordering, item: Item): [lane: string, letter: Letter] {
    const bus = this.#bus;
    const { connection, payload } = item;
    const from = `${bus.id}.${connection.id}`;
    const order = typeof ordering === 'function' ? orderOfKey(ordering(item.message, connection)) : ordering;
    const fields = {
      [HEADER.connection]: from,
      [HEADER.peer]: escapeText(peerOf(connection)),
      [HEADER.key]: connection.key === undefined ? undefined : escapeText(connection.key),
      [HEADER.order]: order === 'connection' ? undefined : order,
    };
    bus.checkSize(type.typeName, payload, fields, HEADROOM);
    const lane = order === 'connection' ? from : order;
    const number = ++this.#count;
    const partition = order === 'none' ? number % this.#partitions : partitionOf(lane, this.#partitions);
    const id = `${bus.id}-${number}`;
    // Letters that need no order share no run, or one that NATS missed would have those behind it stored twice.
    return [order === 'none' ? id : lane, new Letter(bus.names.message(partition, subject), payload, fields, id)];
  }

  async shutdown(options?: { timeoutMs?: number }): Promise<{ abandoned: number }> {
    // The server first: a message that failed because NATS had been left would be confirmed as failed, and not resent.
    const result = await this.#server.shutdown(options);
    this.#publisher.close();
    this.#left ??= this.#bus.close();
    await this.#left;
    return result;
  }
}

/** Joins a server to NATS, and creates the stream if it is missing. Then choose the types to `forward`. */
export async function connectGateway<State>(server: Server<State>, options: NatsOptions): Promise<Gateway<State>> {
  const { log } = Server.coreOf(server);
  checkOptions(options, 'connectGateway');
  const bus = await Bus.connect(options, log);
  try {
    const streams = new Streams(bus, options);
    await streams.patiently(() => streams.main());
    const gateway = new NatsGateway(server, bus, streams);
    await bus.flush();
    return gateway;
  } catch (thrown) {
    await bus.close();
    throw thrown;
  }
}
