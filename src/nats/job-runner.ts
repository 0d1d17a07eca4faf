import { Queue } from '../channel/queue.js';
import { DEFAULT_MAX_DECODED_OBJECTS } from '../codec/codec.js';
import { Chunk } from '../codec/read.js';
import type { Delivery } from '../dispatch/delivery.js';
import { Dispatcher } from '../dispatch/dispatcher.js';
import { reportFailure } from '../dispatch/failures.js';
import type { Failure } from '../dispatch/handler.js';
import { PAUSES } from '../dispatch/pauses.js';
import type { Reply } from '../dispatch/reply.js';
import type { Responder } from '../dispatch/responder.js';
import type { Watched } from '../dispatch/watched.js';
import { ignore, StatusError, type TagwireError, toError } from '../errors.js';
import type { Messenger } from '../fleet/messenger.js';
import { decodeWithin } from '../fleet/packet.js';
import type { MessageType } from '../schema/message-type.js';
import { peerOf } from '../server/connection.js';
import { createFrame } from '../wire/frame.js';
import type { Envelope } from './attempts.js';
import { type Bus, textOf } from './bus.js';
import { fieldsOf } from './carrier.js';
import { type Cause, storeDeadLetter } from './dead-letters.js';
import { HEADER, orderOfKey, unescapeText } from './format.js';
import { Lane } from './lane.js';
import type { WorkerOptions } from './options.js';
import type { Job, JobSink } from './partition.js';
import { PendingPublish, Publisher } from './publisher.js';
import { senderOf } from './sender.js';
import type { Streams } from './streams.js';
import type { Sender } from './types.js';

/** The options of a handler that a worker applies itself, outside the dispatcher. */
export interface Plan {
  readonly type: MessageType;
  readonly batched: boolean;
  readonly timeoutMs: number;
  readonly ordering: 'connection' | 'none' | ((message: unknown, sender: Sender) => unknown);
}

/** A job inside the dispatcher. Its failure comes by way of `onFailure`, which has the error. */
interface Ticket extends Responder {
  readonly job: Job;
}

/** Takes jobs through the dispatcher, and each to its end: acknowledged, a dead letter, or handed back. */
export class JobRunner implements JobSink {
  readonly dispatcher: Dispatcher;
  /** By type name. */
  readonly plans = new Map<string, Plan>();
  readonly observers: Watched['observers'] = new Set();

  readonly #bus: Bus;
  readonly #messenger: Messenger;
  readonly #deadLetters: Publisher;
  readonly #trials: Publisher;
  readonly #options: WorkerOptions;
  readonly #maxDeliveries: number;
  readonly #lanes = new Map<string, Lane>();
  /** One for each read from NATS. A waiting job keeps that whole read in memory, and so is charged for it. */
  readonly #chunks = new WeakMap<ArrayBufferLike, Chunk>();
  /** The jobs that have not ended, in the dispatcher or with a dead letter on its way. */
  readonly #active = new Set<Job>();
  /** A job that must run alone, and those behind it. */
  readonly #line = new Queue<Job>();
  #trial: Job | undefined = undefined;
  #onIdle: (() => void) | undefined = undefined;
  #abandoned = false;

  constructor(bus: Bus, messenger: Messenger, streams: Streams, options: WorkerOptions, maxDeliveries: number) {
    this.#bus = bus;
    this.#messenger = messenger;
    this.#deadLetters = new Publisher(bus, () => streams.dead());
    this.#trials = new Publisher(bus, () => streams.trials());
    this.#options = options;
    this.#maxDeliveries = maxDeliveries;
    this.dispatcher = new Dispatcher({
      direction: 'toServer',
      maxBufferedBytes: options.limits?.maxBufferedBytes ?? 256 * 1024 * 1024,
      maxDecodedObjects: options.limits?.maxDecodedObjects ?? DEFAULT_MAX_DECODED_OBJECTS,
      onFailure: (failure, delivery) => this.#giveUp(failure, delivery),
    });
  }

  get hasRoom(): boolean {
    return this.#line.size === 0 && this.dispatcher.budget.hasRoom;
  }

  get isIdle(): boolean {
    return this.#active.size === 0 && this.#line.size === 0;
  }

  /** Calls back now if no job is left, or else when the last has ended. */
  whenIdle(callback: () => void): void {
    this.#onIdle = callback;
    if (this.isIdle) callback();
  }

  take(job: Job): void {
    this.#line.push(job);
    this.#advance();
  }

  startPartialBatches(): void {
    for (const typeName of this.plans.keys()) {
      const consumer = this.dispatcher.find(typeName);
      if (consumer?.busy === 0) consumer.startPartialBatch();
    }
  }

  #advance(): void {
    for (let job = this.#line.first; job !== undefined && this.#trial === undefined; job = this.#line.first) {
      const suspect = job.deliveries >= Math.max(this.#maxDeliveries, 2);
      if (suspect && this.#active.size > 0) {
        this.dispatcher.startPartialBatches();
        return;
      }
      this.#line.shift();
      this.#active.add(job);
      if (suspect) void this.#tryAlone(job);
      else this.#dispatch(job);
    }
    if (this.isIdle) this.#onIdle?.();
  }

  /**
   * A message that kills its worker raises the delivery count of every message held with it. So at the limit each gets
   * one more try, alone and recorded beforehand, and only one that comes back from that try is given up.
   */
  async #tryAlone(job: Job): Promise<void> {
    this.#trial = job;
    const record = new PendingPublish(this.#bus.names.trial, new Uint8Array(), {}, job.stamp);
    await this.#trials.store([record], false).catch(ignore);
    if (this.#abandoned) return;
    const why = `workers did not finish this message in ${job.deliveries - 1} deliveries, the last with no other running`;
    this.#dispatch(job, record.known ? new StatusError('too_many_deliveries', why) : undefined);
    this.dispatcher.startPartialBatches();
  }

  #dispatch(job: Job, verdict?: Error): void {
    const { subject, data } = job.message;
    const typeName = unescapeText(this.#bus.names.typeIn(subject));
    const sender = senderOf(this.#messenger, fieldsOf(job.headers));
    const [name, fault] = verdict ? [`none ${job.stamp}`, verdict] : this.#laneOf(job, typeName, sender);
    const forget = (): void => void (this.#lanes.get(name) === lane && this.#lanes.delete(name));
    const lane: Lane = this.#lanes.get(name) ?? new Lane(this.dispatcher, forget);
    this.#lanes.set(name, lane);
    const id = textOf(job.headers, HEADER.id)?.replace(/(\/\d+)+$/, '') ?? job.stamp;
    const fields: Envelope = { sender, id, verdict: fault };
    const { buffer, byteOffset: start, length } = data;
    const chunk = this.#chunks.get(buffer) ?? new Chunk(new Uint8Array(buffer));
    this.#chunks.set(buffer, chunk);
    const succeed = (): void => this.#end(job);
    // Only an `answer` handler replies, to a message that was stored before its type was delegated. Nobody waits for that.
    const reply = (): boolean => {
      succeed();
      return false;
    };
    const ticket: Ticket = { job, reply, succeed, fail() {} };
    lane.add(Object.assign(createFrame(), { key: typeName, chunk, start, end: start + length, fields }), ticket);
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
      const key = ordering(decodeWithin(type as MessageType, message.data, this.dispatcher.maxDecodedObjects), sender);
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

  /** A delegated request has no job. Its caller gets the failure, with what `onFailure` answered. */
  #giveUp(reported: Failure<unknown>, delivery: Delivery): Reply | undefined {
    const { job } = delivery.responder as Partial<Ticket>;
    const { sender, id } = delivery.header as Envelope;
    const failure = { ...reported, connection: sender };
    const where = (): object => ({ peer: peerOf(sender), key: sender.key, messageId: job && id });
    for (const observer of this.observers) observer.failed?.(failure);
    const answer = reportFailure(this.#bus.log, failure, where, this.#options.onFailure);
    if (job === undefined || this.#abandoned) return answer;
    if (failure.type !== undefined && !delivery.consumer.settings.deadLetters) this.#end(job);
    else void this.#storeDeadLetter(job, delivery.chunk, { id, code: failure.code, error: failure.error });
    return undefined;
  }

  /** The original is acknowledged only once its dead letter is stored, and counts against the byte limit until then. */
  async #storeDeadLetter(job: Job, chunk: Chunk, cause: Cause): Promise<void> {
    const { budget } = this.dispatcher;
    budget.charge(chunk.retain());
    try {
      await storeDeadLetter(this.#bus, this.#deadLetters, job, cause);
    } catch {
      // The worker has shut down, and hands the job back.
      return;
    }
    budget.release(chunk.release());
    if (!this.#abandoned) this.#end(job);
  }

  #end(job: Job): void {
    job.partition.finish(job, '+ACK');
    this.#active.delete(job);
    if (job === this.#trial) {
      // The next trial may kill this process, and a lost acknowledgement would send this message to the dead letters too.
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
    // First, since each later step frees room and turns, which must start nothing.
    for (const { inbox } of lanes) inbox.abort(error);
    this.dispatcher.interrupt(error);
    this.dispatcher.evict(undefined, error);
    for (const { inbox } of lanes) inbox.resume(PAUSES.time_slice);
    this.dispatcher.close();
    this.#deadLetters.close();
    this.#trials.close();
    return jobs;
  }
}
