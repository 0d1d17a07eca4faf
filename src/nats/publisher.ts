import { setTimeout as delay } from 'node:timers/promises';
import type { StreamConfig } from '@nats-io/jetstream';
import type { Msg } from '@nats-io/transport-node';
import { toError } from '../errors.js';
import type { Bus } from './bus.js';
import { type Fields, HEADER, sizeOfFields } from './format.js';

/** One message on its way into a stream. */
export class Letter {
  readonly subject: string;
  readonly payload: Uint8Array;
  readonly fields: Fields;
  readonly id: string;
  /** Why NATS will never store it: it is too large. */
  rejection: string | undefined = undefined;
  /** Whether NATS already had its id when it was first sent. */
  known = false;

  /** The rest is the publisher's: the ids and tries that it has had, and what the last try brought. */
  renewals = 0;
  tries = 0;
  token = '';
  ack: Ack | undefined = undefined;
  burst: Burst | undefined = undefined;

  constructor(subject: string, payload: Uint8Array, fields: Fields, id: string) {
    this.subject = subject;
    this.payload = payload;
    this.fields = fields;
    this.id = id;
  }
}

interface Ack {
  seq?: number;
  duplicate?: boolean;
  error?: { err_code?: number; description: string };
}

/** Letters that were written together, and await their answers. */
interface Burst {
  unanswered: number;
  silentTicks: number;
  end(): void;
}

const TICK_MS = 250;
const MOST_SILENT_TICKS = 10;
/** How long after a failure every run goes one letter at a time. */
const CAREFUL_MS = 10_000;
const TOO_LARGE = [10054, 10097];
const NOT_STORED = 10077;
const NO_STREAM: Ack = { error: { description: 'no stream answered' } };

/** No less than what a letter takes in a stream, with its renewals and NATS's own record. */
function sizeOf({ subject, payload, fields, id }: Letter): number {
  return subject.length + payload.length + sizeOfFields({ [HEADER.id]: id, ...fields }) + 64;
}

/**
 * Stores runs of letters in one stream, each run in order, and tries until they are stored.
 *
 * It reads the answers from one subscription and times them with one timer, where the client's `publish` makes promises
 * and a timer for each message. While NATS fails, one run probes it with one letter and the others wait, which is why
 * each stream has a publisher of its own: a full one must not hold up the others.
 */
export class Publisher {
  readonly #bus: Bus;
  readonly #mend: () => Promise<StreamConfig>;
  readonly #inbox: string;
  readonly #awaited = new Map<string, Letter>();
  readonly #bursts = new Set<Burst>();
  readonly #ticker: NodeJS.Timeout;
  #tokens = 0;
  #outage: Promise<void> | undefined = undefined;
  #carefulUntil = 0;
  #closed = false;

  /** `mend` looks the stream up, and makes it again if it has been deleted. */
  constructor(bus: Bus, mend: () => Promise<StreamConfig>) {
    this.#bus = bus;
    this.#mend = mend;
    this.#inbox = `${bus.inbox()}.`;
    bus.subscribe(`${this.#inbox}*`, (message) => this.#take(message));
    this.#ticker = setInterval(() => {
      for (const burst of this.#bursts) if (++burst.silentTicks > MOST_SILENT_TICKS || !bus.online) burst.end();
    }, TICK_MS).unref();
  }

  /**
   * Resolves once each letter is stored or has a `rejection`, and rejects only when the publisher is closed.
   *
   * With `pipelined`, letters do not wait for the answers to earlier ones. NATS may then miss one and store the next,
   * which is stored once more behind it. Without, no letter is ever stored ahead of an earlier one.
   */
  async store(run: readonly Letter[], pipelined: boolean): Promise<void> {
    let endOutage: (() => void) | undefined;
    let waitMs = 0;
    let lastSeq = 0;
    try {
      for (let next = 0; next < run.length; ) {
        while (this.#outage !== undefined && endOutage === undefined) await this.#outage;
        if (this.#closed) throw new Error('the connection to NATS has been closed');
        const sent = run.slice(next, pipelined && performance.now() > this.#carefulUntil ? undefined : next + 1);
        await this.#send(sent);
        const missed = sent.filter((letter) => !this.#isSettled(letter));
        for (const letter of sent) {
          if (letter === missed[0]) break;
          if (letter.ack?.duplicate && (letter.ack.seq as number) < lastSeq) {
            this.#renew(letter);
            break;
          }
          lastSeq = letter.ack?.seq || lastSeq;
          this.#awaited.delete(letter.token);
          next++;
        }
        if (missed.length === 0) {
          endOutage?.();
          endOutage = undefined;
          waitMs = 0;
          continue;
        }
        this.#carefulUntil = performance.now() + CAREFUL_MS;
        endOutage ??= this.#beginOutage();
        if (endOutage !== undefined) {
          waitMs = Math.min(waitMs * 2 || 20, 500);
          await this.#recover(missed[0], waitMs);
        }
      }
    } finally {
      endOutage?.();
    }
  }

  #isSettled(letter: Letter): boolean {
    const { error, seq, duplicate = false } = letter.ack ?? {};
    if (TOO_LARGE.includes(error?.err_code as number)) letter.rejection = error?.description;
    // Some servers remember the id of a message that they refused, and would call the next try a duplicate.
    else if (error?.err_code !== undefined) this.#renew(letter);
    letter.known = duplicate && letter.tries === 1;
    return letter.rejection !== undefined || (error === undefined && Boolean(seq));
  }

  #renew(letter: Letter): void {
    this.#awaited.delete(letter.token);
    letter.token = '';
    letter.renewals++;
  }

  /** Returns how to end it, unless another run is probing already. */
  #beginOutage(): (() => void) | undefined {
    if (this.#outage !== undefined) return undefined;
    let resolve: () => void;
    this.#outage = new Promise((given) => {
      resolve = given;
    });
    return () => {
      this.#outage = undefined;
      resolve();
    };
  }

  async #recover(letter: Letter, waitMs: number): Promise<void> {
    if (this.#closed) return;
    const { ack } = letter;
    let reason = ack?.error?.description ?? (this.#bus.online ? 'no answer' : 'not connected');
    if (ack === NO_STREAM || ack?.error?.err_code === NOT_STORED) {
      try {
        const { max_bytes: most } = await this.#mend();
        // NATS says only that the stream is full, but no wait would make room for this one.
        if (most > 0 && sizeOf(letter) > most) letter.rejection = `its stream holds only ${most} bytes in all`;
      } catch (thrown) {
        reason += ` (${toError(thrown).message})`;
      }
    }
    if (letter.rejection !== undefined) return;
    this.#bus.warn('nats_publish', `NATS is not storing messages: ${reason}; they wait, and are tried again`);
    await delay(waitMs);
  }

  #send(letters: Letter[]): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        this.#bursts.delete(burst);
        for (const letter of letters) letter.burst = undefined;
        resolve();
      };
      const burst: Burst = { unanswered: 0, silentTicks: 0, end };
      this.#bursts.add(burst);
      for (const letter of letters) if (this.#write(letter, burst)) burst.unanswered++;
      if (burst.unanswered === 0) end();
    });
  }

  /** Every try under one id has the same token, so a slow answer to an earlier one still counts. */
  #write(letter: Letter, burst: Burst): boolean {
    const { id, renewals, fields, subject, payload } = letter;
    if (letter.rejection !== undefined) return false;
    letter.token ||= (this.#tokens++).toString(36);
    letter.ack = undefined;
    letter.tries++;
    const headers = this.#bus.headers({ [HEADER.id]: renewals === 0 ? id : `${id}/${renewals}`, ...fields });
    try {
      if (!this.#bus.publish(subject, payload, { headers, reply: this.#inbox + letter.token })) return false;
    } catch (thrown) {
      // The client checks the server's payload limit, which may be lower than it was before a reconnection.
      letter.rejection = toError(thrown).message;
      return false;
    }
    letter.burst = burst;
    this.#awaited.set(letter.token, letter);
    return true;
  }

  #take(message: Msg): void {
    const letter = this.#awaited.get(message.subject.slice(this.#inbox.length));
    const burst = letter?.burst;
    if (letter === undefined || burst === undefined) return;
    letter.ack = message.data.length === 0 ? NO_STREAM : message.json<Ack>();
    letter.burst = undefined;
    burst.silentTicks = 0;
    if (--burst.unanswered === 0) burst.end();
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#ticker);
    for (const burst of this.#bursts) burst.end();
  }
}
