import { Queue } from '../channel/queue.js';
import { DEFAULT_MAX_DECODED_OBJECTS } from '../codec/codec.js';
import { Chunk } from '../codec/read.js';
import type { Delivery } from '../dispatch/delivery.js';
import { Dispatcher } from '../dispatch/dispatcher.js';
import type { Failure } from '../dispatch/handler.js';
import { Inbox } from '../dispatch/inbox.js';
import type { Peer } from '../dispatch/peer.js';
import { ignore, StatusError, type TagwireError, toError } from '../errors.js';
import type { MessageType } from '../schema/message-type.js';
import { peerOf } from '../server/connection.js';
import { reportFailure } from '../transport/failures.js';
import type { Envelope } from './attempts.js';
import { type Bus, textOf } from './bus.js';
import { type Cause, storeDeadLetter } from './dead-letters.js';
import { HEADER, orderOfKey, unescapeText } from './format.js';
import type { WorkerOptions } from './options.js';
import type { Job, JobSink } from './partition.js';
import { Letter, Publisher } from './publisher.js';
import type { Pushes } from './pushes.js';
import type { Streams } from './streams.js';
import type { Sender } from './types.js';

/** The options of a handler that a worker applies itself, outside the dispatcher. */
export interface Plan {
  readonly type: MessageType;
  readonly batched: boolean;
  readonly timeoutMs: number;
  readonly ordering: 'connection' | 'none' | ((message: unknown, sender: Sender) => unknown);
}

/** Messages that are handled one after another. To the dispatcher, a lane is a connection. */
interface Lane {
  readonly name: string;
  readonly inbox: Inbox;
  tickets: number;
}

/** A job inside the dispatcher. */
interface Ticket extends Envelope {
  readonly job: Job;
  readonly lane: Lane;
}

/** Takes jobs through the dispatcher, and each to its end: acknowledged, a dead letter, or handed back. */
export class Workshop implements JobSink {
  readonly dispatcher: Dispatcher;
  /** By type name. */
  readonly plans = new Map<string, Plan>();
  /** Called when the last job has ended. */
  onIdle: (() => void) | undefined = undefined;

  readonly #bus: Bus;
  readonly #pushes: Pushes;
  readonly #deadLetters: Publisher;
  readonly #trials: Publisher;
  readonly #options: WorkerOptions;
  readonly #maxDeliveries: number;
  readonly #lanes = new Map<string, Lane>();
  readonly #tickets = new Map<number, Ticket>();
  /** One for each read from NATS. A waiting job keeps that whole read in memory, and so is charged for it. */
  readonly #chunks = new WeakMap<ArrayBufferLike, Chunk>();
  /** The jobs that have not ended, in the dispatcher or with a dead letter on its way. */
  readonly #active = new Set<Job>();
  /** A job that must run alone, and those behind it. */
  readonly #line = new Queue<Job>();
  #trial: Job | undefined = undefined;
  #calls = 0;
  #abandoned = false;

  /** Each job goes in as a call, whose end the inbox reports. Failures come by way of `onFailure`. */
  readonly #peer: Peer = {
    endCall: (call) => this.#end(this.#redeem(call).job),
    answer: () => false,
    failed() {},
    confirm() {},
    progressed() {},
  };

  constructor(bus: Bus, pushes: Pushes, streams: Streams, options: WorkerOptions, maxDeliveries: number) {
    this.#bus = bus;
    this.#pushes = pushes;
    this.#deadLetters = new Publisher(bus, () => streams.dead());
    this.#trials = new Publisher(bus, () => streams.trials());
    this.#options = options;
    this.#maxDeliveries = maxDeliveries;
    this.dispatcher = new Dispatcher({
      direction: 'toServer',
      maxBufferedBytes: options.limits?.maxBufferedBytes ?? 256 * 1024 * 1024,
      maxDecodedObjects: options.limits?.maxDecodedObjects ?? DEFAULT_MAX_DECODED_OBJECTS,
      onFailure: (failure, delivery) => void this.#giveUp(failure, delivery),
    });
  }

  get hasRoom(): boolean {
    return this.#line.size === 0 && this.dispatcher.budget.hasRoom;
  }

  get isIdle(): boolean {
    return this.#active.size === 0 && this.#line.size === 0;
  }

  take(job: Job): void {
    this.#line.push(job);
    this.#advance();
  }

  nudge(): void {
    for (const typeName of this.plans.keys()) {
      const consumer = this.dispatcher.find(typeName);
      if (consumer?.busy === 0) consumer.hurry();
    }
  }

  #advance(): void {
    for (let job = this.#line.first; job !== undefined && this.#trial === undefined; job = this.#line.first) {
      const suspect = job.deliveries >= Math.max(this.#maxDeliveries, 2);
      if (suspect && this.#active.size > 0) {
        this.dispatcher.hurry();
        return;
      }
      this.#line.shift();
      this.#active.add(job);
      if (suspect) void this.#tryAlone(job);
      else this.#dispatch(job);
    }
    if (this.isIdle) this.onIdle?.();
  }

  /**
   * A message that kills its worker raises the delivery count of every message held with it. So at the limit each gets
   * one more try, alone and recorded beforehand, and only one that comes back from that try is given up.
   */
  async #tryAlone(job: Job): Promise<void> {
    this.#trial = job;
    const record = new Letter(this.#bus.names.trial, new Uint8Array(), {}, job.stamp);
    await this.#trials.store([record], false).catch(ignore);
    if (this.#abandoned) return;
    const why = `workers did not finish this message in ${job.deliveries - 1} deliveries, the last with no other running`;
    this.#dispatch(job, record.known ? new StatusError('too_many_deliveries', why) : undefined);
    this.dispatcher.hurry();
  }

  #dispatch(job: Job, verdict?: Error): void {
    const { subject, data } = job.message;
    const typeName = unescapeText(this.#bus.names.typeIn(subject));
    const sender = this.#pushes.senderOf(job.headers);
    const [name, fault] = verdict ? [`none ${job.stamp}`, verdict] : this.#laneOf(job, typeName, sender);
    const lane = this.#lanes.get(name) ?? {
      name,
      inbox: new Inbox(this.dispatcher, this.#peer, undefined),
      tickets: 0,
    };
    if (lane.tickets++ === 0) this.#lanes.set(name, lane);
    const id = textOf(job.headers, HEADER.id)?.replace(/(\/\d+)+$/, '') ?? job.stamp;
    const ticket = { job, lane, sender, id, verdict: fault };
    const call = ++this.#calls;
    this.#tickets.set(call, ticket);
    const { buffer, byteOffset: start, length } = data;
    const chunk = this.#chunks.get(buffer) ?? new Chunk(new Uint8Array(buffer));
    this.#chunks.set(buffer, chunk);
    lane.inbox.accept({ key: typeName, chunk, start, end: start + length, header: ticket, call });
  }

  /** The gateway's ordering, unless the handler has its own. */
  #laneOf({ message, headers, stamp }: Job, typeName: string, sender: Sender): [name: string, fault?: Error] {
    const { ordering, type } = this.plans.get(typeName) ?? {};
    const order = headers?.get(HEADER.order) || 'connection';
    if (typeof ordering !== 'function') {
      if (ordering === 'none' || order === 'none') return [`none ${stamp}`];
      return [order === 'connection' ? `connection ${sender.id}` : `${order} ${typeName}`];
    }
    try {
      const key = ordering(type?.decode(message.data), sender);
      if (typeof key === 'object' && key !== null) throw new TypeError('an ordering key must not be an object');
      if (orderOfKey(key) !== order) {
        const why = `${typeName} was not forwarded by its handler's ordering key, so workers may run one key at once`;
        this.#bus.warn(`nats_ordering ${typeName}`, `${why}; give the gateway's forward the same ordering`);
      }
      return [`${orderOfKey(key)} ${typeName}`];
    } catch (thrown) {
      return [`none ${stamp}`, toError(thrown)];
    }
  }

  #redeem(call: number): Ticket {
    const ticket = this.#tickets.get(call) as Ticket;
    this.#tickets.delete(call);
    if (--ticket.lane.tickets === 0) this.#lanes.delete(ticket.lane.name);
    return ticket;
  }

  #giveUp(reported: Failure<unknown>, delivery: Delivery): void {
    const { job, sender, id } = this.#redeem(delivery.call as number);
    const failure = { ...reported, connection: sender };
    reportFailure(this.#bus.log, failure, () => ({ peer: peerOf(sender), messageId: id }), this.#options.onFailure);
    if (this.#abandoned) return;
    if (failure.type !== undefined && !delivery.consumer.settings.deadLetters) this.#end(job);
    else void this.#bury(job, delivery.chunk, { id, code: failure.code, error: failure.error });
  }

  /** The original is acknowledged only once its dead letter is stored, and counts against the byte limit until then. */
  async #bury(job: Job, chunk: Chunk, cause: Cause): Promise<void> {
    const { budget } = this.dispatcher;
    if (chunk.holders++ === 0) budget.used += chunk.bytes.length;
    try {
      await storeDeadLetter(this.#bus, this.#deadLetters, job, cause);
    } catch {
      // The worker has shut down, and hands the job back.
      return;
    }
    if (--chunk.holders === 0) budget.release(chunk.bytes.length);
    if (!this.#abandoned) this.#end(job);
  }

  #end(job: Job): void {
    job.partition.finish(job, '+ACK');
    this.#active.delete(job);
    if (job === this.#trial) {
      // The next trial may kill this process, and a lost acknowledgement would convict this message too.
      void this.#bus.flush().then(() => {
        this.#trial = undefined;
        this.#advance();
      });
    } else if (this.#active.size === 0) queueMicrotask(() => this.#advance());
  }

  /** Stops for good, and returns the unfinished jobs. */
  abandon(error: TagwireError): Job[] {
    this.#abandoned = true;
    const jobs = [...this.#active, ...this.#line.extract(() => true)];
    const lanes = [...this.#lanes.values()];
    // Each step frees room and turns, which must start nothing.
    for (const { inbox } of lanes) inbox.hold();
    this.dispatcher.evict(undefined, error);
    for (const { inbox } of lanes) inbox.abort(error);
    this.dispatcher.interrupt(error);
    this.dispatcher.close();
    this.#deadLetters.close();
    this.#trials.close();
    return jobs;
  }
}
