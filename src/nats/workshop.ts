import { Queue } from '../channel/queue.js';
import { Chunk } from '../codec/read.js';
import type { Delivery } from '../dispatch/delivery.js';
import { Dispatcher } from '../dispatch/dispatcher.js';
import type { Failure } from '../dispatch/handler.js';
import { Inbox, type Peer } from '../dispatch/inbox.js';
import { StatusError, type TagwireError, toError } from '../errors.js';
import type { MessageType } from '../schema/message-type.js';
import { peerOf } from '../server/connection.js';
import { reportFailure } from '../transport/failures.js';
import type { Envelope } from './attempts.js';
import { type Bus, textOf } from './bus.js';
import { escapeText, type Fields, HEADER, ORIGIN_HEADERS, orderOfKey, unescapeText } from './format.js';
import type { WorkerOptions } from './options.js';
import type { Job, JobSink } from './partition.js';
import { Letter, type Publisher } from './publisher.js';
import type { Pushes } from './pushes.js';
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
  readonly #publisher: Publisher;
  readonly #options: WorkerOptions;
  readonly #maxDeliveries: number;
  readonly #lanes = new Map<string, Lane>();
  readonly #tickets = new Map<number, Ticket>();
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

  constructor(bus: Bus, pushes: Pushes, publisher: Publisher, options: WorkerOptions, maxDeliveries: number) {
    this.#bus = bus;
    this.#pushes = pushes;
    this.#publisher = publisher;
    this.#options = options;
    this.#maxDeliveries = maxDeliveries;
    this.dispatcher = new Dispatcher({
      direction: 'toServer',
      maxBufferedBytes: options.limits?.maxBufferedBytes ?? 256 * 1024 * 1024,
      maxDecodedObjects: options.limits?.maxDecodedObjects ?? 250_000,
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
    const record = new Letter(`${this.#bus.names.prefix}.trial`, new Uint8Array(), {}, job.stamp);
    if (!(await this.#store(record))) return;
    const why = `workers did not finish this message in ${job.deliveries - 1} deliveries, the last with no other running`;
    this.#dispatch(job, record.known ? new StatusError('too_many_deliveries', why) : undefined);
    this.dispatcher.hurry();
  }

  /** `false` means that the worker has shut down meanwhile. */
  async #store(letter: Letter): Promise<boolean> {
    await this.#publisher.store([letter], false).catch(() => {});
    return !this.#abandoned;
  }

  #dispatch(job: Job, verdict?: Error): void {
    const { subject, data, headers } = job.message;
    const typeName = unescapeText(this.#bus.names.typeIn(subject));
    const sender = this.#pushes.senderOf(job.message);
    const [name, fault] = verdict ? [`none ${job.stamp}`, verdict] : this.#laneOf(job, typeName, sender);
    const lane = this.#lanes.get(name) ?? {
      name,
      inbox: new Inbox(this.dispatcher, this.#peer, undefined),
      tickets: 0,
    };
    if (lane.tickets++ === 0) this.#lanes.set(name, lane);
    const id = textOf(headers, HEADER.id)?.replace(/(\/\d+)+$/, '') ?? job.stamp;
    const ticket = { job, lane, sender, id, verdict: fault };
    const call = ++this.#calls;
    this.#tickets.set(call, ticket);
    const frame = { key: typeName, chunk: new Chunk(data), start: 0, end: data.length, header: ticket, call };
    lane.inbox.accept(frame);
  }

  /** The gateway's ordering, unless the handler has its own. */
  #laneOf({ message, stamp }: Job, typeName: string, sender: Sender): [name: string, fault?: Error] {
    const { ordering, type } = this.plans.get(typeName) ?? {};
    const order = message.headers?.get(HEADER.order) || 'connection';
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
    const { code, error } = reported;
    const subject = this.#bus.names.typeIn(job.message.subject);
    const failure = { ...reported, connection: sender };
    reportFailure(this.#bus.log, failure, () => ({ peer: peerOf(sender), messageId: id }), this.#options.onFailure);
    if (this.#abandoned) return;
    if (failure.type !== undefined && !delivery.consumer.settings.deadLetters) this.#end(job);
    else void this.#bury(job, subject, { [HEADER.originalId]: escapeText(id), ...causeOf(code, error) });
  }

  /** The original is acknowledged only once its dead letter is stored. */
  async #bury(job: Job, subject: string, cause: Fields): Promise<void> {
    const { data, headers } = job.message;
    const kept = ORIGIN_HEADERS.map((name) => [name, headers?.values(name)[0]]);
    // Where another program has stored a message with no room for more headers, the payload matters most.
    for (const fields of [{ ...Object.fromEntries(kept), ...cause }, {}]) {
      const letter = new Letter(this.#bus.names.dead(subject), data, fields, job.stamp);
      if (!(await this.#store(letter))) return;
      if (letter.rejection === undefined) return this.#end(job);
    }
    const why = 'a dead letter is too large for its stream, so the message stays unacknowledged; raise the limit';
    this.#bus.log.limited('error', 'dead_letters', () => [{ seq: job.seq }, why]);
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

  /** Stops every unfinished job, and returns them. */
  abandon(error: TagwireError): Job[] {
    this.#abandoned = true;
    const jobs = [...this.#active, ...this.#line.extract(() => true)];
    const lanes = [...this.#lanes.values()];
    // Each step frees room and turns, which must start nothing.
    for (const { inbox } of lanes) inbox.hold();
    this.dispatcher.evict(undefined, error);
    for (const { inbox } of lanes) inbox.abort(error);
    this.dispatcher.interrupt(error);
    return jobs;
  }
}

/** Short enough for the room that a gateway leaves. */
function causeOf(code: string, error: Error): Fields {
  const clip = (text: string, most: number): string =>
    escapeText(text.slice(0, most)).slice(0, most).replace(/%.?$/, '');
  return { [HEADER.code]: clip(code, 100), [HEADER.error]: clip(String(error.message), 600) };
}
