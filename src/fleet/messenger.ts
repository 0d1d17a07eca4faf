import { setImmediate } from 'node:timers/promises';
import { Pending, type PendingOptions } from '../connection/pending.js';
import { Deadlines } from '../dispatch/deadlines.js';
import { peerError, printable, type TagwireError, toError } from '../errors.js';
import type { Carrier } from './carrier.js';
import { EMPTY, FIELD, type Packet, sizeOfHeaders } from './packet.js';

/** The bytes that the carrier has not confirmed reading, past which senders are told to wait. */
const HIGH_WATER = 1024 * 1024;
/** Past this pushes are dropped. Requests and answers have some more room, so that a flood does not stop them. */
const MOST_PUSH_BYTES = 64 * 1024 * 1024;
const MOST_BYTES = 80 * 1024 * 1024;
/** The memory of a waiting packet, beside its bytes. */
const OVERHEAD = 256;

/** How long another process may be silent before it is taken for dead. */
export const SILENCE_MS = 2000;
const REPEAT_MS = 500;
const PEER_CHECK_MS = 100;

interface PacketRequestOptions extends PendingOptions {
  /** Where to announce that the request was given up, by its signal or its timeout. */
  cancelTopic?: string | undefined;
}

interface AnswerListener {
  take(packet: Packet | undefined): void;
  fail(error: Error): void;
}

/** Sends packets within a bound on memory, and matches answers to what was asked. */
export class Messenger {
  readonly carrier: Carrier;
  readonly deadlines = new Deadlines();
  dropped = 0;
  readonly #listeners = new Map<number, AnswerListener>();
  #lastToken = 0;
  #unflushed = 0;
  #flushing: Promise<void> | undefined = undefined;
  #turnEnd: Promise<void> | undefined = undefined;

  constructor(carrier: Carrier) {
    this.carrier = carrier;
    carrier.onAnswer((token, packet) => this.#listeners.get(token)?.take(packet));
  }

  warn(kind: string, message: string, fields: object = {}): void {
    this.carrier.log.limited('warn', kind, () => [fields, printable(message)]);
  }

  /** Resolves after this turn's reads, so that what many connections ask for goes out in one write. */
  turnEnd(): Promise<void> {
    this.#turnEnd ??= setImmediate().then(() => {
      this.#turnEnd = undefined;
    });
    return this.#turnEnd;
  }

  /** Runs `take` on a packet, and logs what it throws. */
  deliver(topic: string, packet: Packet, take: (packet: Packet) => void): void {
    try {
      take(packet);
    } catch (thrown) {
      this.warn('fleet_message', `a message on ${topic} was not taken: ${toError(thrown).message}`);
    }
  }

  subscribe(topic: string, take: (packet: Packet) => void): () => void {
    return this.carrier.subscribe(topic, (packet) => this.deliver(topic, packet, take));
  }

  /** `false` means that the caller should await `drained`, or that the packet was dropped. */
  push(topic: string, packet: Packet): boolean {
    if (this.#mustDrop(MOST_PUSH_BYTES, `a push of ${packet.fields[FIELD.type]}`)) return false;
    this.carrier.publish(topic, packet);
    this.#count(packet);
    return this.#unflushed < HIGH_WATER;
  }

  answer(replyTo: string | undefined, packet: Packet): void {
    if (replyTo === undefined || this.#mustDrop(MOST_BYTES, 'an answer')) return;
    this.carrier.answer(replyTo, packet);
    this.#count(packet);
  }

  /** Asks once. It gives undefined if nobody subscribes, and rejects with `unavailable` or `timeout`. */
  request(topic: string, packet: Packet, what: string, options: PacketRequestOptions): Promise<Packet | undefined> {
    const pending = new Pending<Packet | undefined>(this.deadlines, what, options, Infinity);
    const token = ++this.#lastToken;
    pending.whenGivenUp(() => {
      const wasSent = this.#listeners.delete(token);
      if (wasSent && options.cancelTopic !== undefined) this.#cancel(options.cancelTopic, token);
    });
    this.#ask(topic, packet, token, {
      take: (answer) => {
        this.#listeners.delete(token);
        pending.resolve(answer);
      },
      fail: (error) => pending.giveUp(error),
    });
    return pending.promise;
  }

  /**
   * Repeats a request until someone answers. It gives undefined if nobody subscribes, or nobody answers in `SILENCE_MS`.
   * The repeats detect a subscriber that left while the request was on its way.
   */
  poll(topic: string, packet: Packet): Promise<Packet | undefined> {
    return this.#withTicks(REPEAT_MS, (token, resolve, fail) => {
      const listener = { take: resolve, fail };
      this.#ask(topic, packet, token, listener);
      return () => this.#ask(topic, packet, token, listener);
    });
  }

  /** The answers of the other servers' processes, which each name themselves as `Tagwire-To`. */
  async gather(topic: string, packet: Packet): Promise<Packet[]> {
    const peers = await this.carrier.peers();
    const answers = new Map<string | undefined, Packet>();
    const missing = (): string[] => [...peers].filter((id) => !answers.has(id));
    const isWhole = await this.#withTicks<boolean>(PEER_CHECK_MS, (token, resolve, fail) => {
      const check = (): void => void (missing().length === 0 && resolve(true));
      const take = (answer: Packet | undefined): void => {
        if (answer === undefined) resolve(true);
        else answers.set(answer.fields[FIELD.to], answer);
        check();
      };
      this.#ask(topic, packet, token, { take, fail });
      return check;
    });
    if (!isWhole) {
      const why = `a group was counted without the processes that did not answer in ${SILENCE_MS} ms`;
      this.warn('fleet_silent', why, { processes: missing() });
    }
    return [...answers.values()];
  }

  /**
   * Awaits answers for `SILENCE_MS`, with a step at each tick. It counts ticks and not time, so that a stall of this
   * process is not taken for another's silence; and it checks that the carrier itself still answers.
   */
  async #withTicks<T>(
    tickMs: number,
    start: (token: number, resolve: (value: T | undefined) => void, fail: (error: Error) => void) => () => void,
  ): Promise<T | undefined> {
    const token = ++this.#lastToken;
    let timer: NodeJS.Timeout | undefined;
    try {
      return await new Promise<T | undefined>((resolve, reject) => {
        const step = start(token, resolve, reject);
        let ticks = 0;
        let isCarrierUp = false;
        const noteCarrierUp = (): void => {
          isCarrierUp = this.carrier.isOnline;
        };
        timer = setInterval(() => {
          if (++ticks === 1) void this.carrier.flush().then(noteCarrierUp);
          if (ticks * tickMs < SILENCE_MS) step();
          else if (isCarrierUp) resolve(undefined);
          else reject(peerError('unavailable', `${this.carrier.name} does not answer`));
        }, tickMs);
      });
    } finally {
      clearInterval(timer);
      this.#listeners.delete(token);
    }
  }

  #ask(topic: string, packet: Packet, token: number, listener: AnswerListener): void {
    try {
      const why = this.#mustDrop(MOST_BYTES, 'a request');
      if (why !== undefined) throw peerError('unavailable', why);
      this.#listeners.set(token, listener);
      this.carrier.publish(topic, packet, token);
      this.#count(packet);
    } catch (thrown) {
      listener.fail(toError(thrown));
    }
  }

  /** The notice is empty, and names its request by having the same `replyTo`. */
  #cancel(topic: string, token: number): void {
    if (this.#mustDrop(MOST_BYTES, 'a cancellation')) return;
    this.carrier.publish(topic, EMPTY, token);
    this.#count(EMPTY);
  }

  /** Counts and logs a packet that cannot be sent, and says why. */
  #mustDrop(mostBytes: number, what: string): string | undefined {
    const { isOnline, name } = this.carrier;
    if (isOnline && this.#unflushed < mostBytes) return undefined;
    const why = `${what} was not sent, since ${name} ${isOnline ? `is ${mostBytes >> 20} MiB behind` : 'is away'}`;
    this.warn('fleet_dropped', why, { dropped: ++this.dropped });
    return why;
  }

  #count({ fields, payload }: Packet): void {
    this.#unflushed += payload.length + sizeOfHeaders(fields) + OVERHEAD;
    if (this.#unflushed >= HIGH_WATER / 2 && this.#flushing === undefined) this.#flush();
  }

  #flush(): void {
    const covered = this.#unflushed;
    this.#flushing = this.carrier.flush().then(() => {
      this.#unflushed -= covered;
      this.#flushing = undefined;
      if (this.#unflushed >= HIGH_WATER / 2) this.#flush();
    });
  }

  readonly drained = async (): Promise<void> => {
    // A flush that is under way may have begun before the last push.
    await this.#flushing;
    if (this.#unflushed > 0 && this.#flushing === undefined) this.#flush();
    await this.#flushing;
  };

  /** Fails what still awaits an answer. */
  close(error: TagwireError): void {
    for (const listener of [...this.#listeners.values()]) listener.fail(error);
  }
}
