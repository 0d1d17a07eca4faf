import { setTimeout as delay } from 'node:timers/promises';
import type { StreamConfig } from '@nats-io/jetstream';
import type { Msg } from '@nats-io/transport-node';
import { toError } from '../errors.js';
import { type Fields, sizeOfHeaders } from '../fleet/packet.js';
import { HEADER } from './format.js';
import type { NatsSession } from './session.js';

/** One message on its way into a stream. */
export class PendingPublish {
  readonly subject: string;
  readonly payload: Uint8Array;
  readonly fields: Fields;
  readonly id: string;
  /** Why NATS will never store it: it is too large. */
  rejection: string | undefined = undefined;
  /** Whether NATS already had its id when it was first sent. */
  known = false;

  /** Only the publisher uses the rest: the ids and tries that it has had, and what the last try brought. */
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

/** Messages that were written together, and await their answers. */
interface Burst {
  unanswered: number;
  silentTicks: number;
  end(): void;
}

const TICK_MS = 250;
const MOST_SILENT_TICKS = 10;
/** How long after a failure every run goes one message at a time. */
const UNPIPELINED_MS = 10_000;
const TOO_LARGE = [10054, 10097];
const STORE_FAILED = 10077;
/** A limit of the account or the server was reached. */
const OUT_OF_RESOURCES = [10002, 10023, 10028, 10047];
const NO_STREAM: Ack = { error: { description: 'no stream answered' } };

/**
 * Whether an error means for certain that the message was not stored. Any other leaves that open: 10158 says that an
 * earlier try is still being committed, and a store that has closed may have had the message replicated already.
 */
function isNotStored({ err_code: code = 0, description }: NonNullable<Ack['error']>): boolean {
  return code === STORE_FAILED ? !/closed/.test(description) : OUT_OF_RESOURCES.includes(code);
}

/** No less than what a message takes in a stream, with its renewals and NATS's own record. */
function sizeOf({ subject, payload, fields, id }: PendingPublish): number {
  return subject.length + payload.length + sizeOfHeaders({ [HEADER.id]: id, ...fields }) + 64;
}

/**
 * Stores runs of publishes in one stream, each run in order, and tries until they are stored.
 *
 * It reads the answers from one subscription and times them with one timer, where the client's `publish` makes promises
 * and a timer for each message. While NATS fails, one run probes it with one publish and the others wait, which is why
 * each stream has a publisher of its own: a full one must not hold up the others.
 */
export class Publisher {
  readonly #session: NatsSession;
  readonly #ensureStream: () => Promise<StreamConfig>;
  readonly #inbox: string;
  readonly #awaited = new Map<string, PendingPublish>();
  readonly #bursts = new Set<Burst>();
  readonly #ticker: NodeJS.Timeout;
  #tokens = 0;
  #outage: Promise<void> | undefined = undefined;
  #unpipelinedUntil = 0;
  #closed = false;

  /** `ensureStream` looks the stream up, and makes it again if it has been deleted. */
  constructor(session: NatsSession, ensureStream: () => Promise<StreamConfig>) {
    this.#session = session;
    this.#ensureStream = ensureStream;
    this.#inbox = `${session.inbox()}.`;
    session.subscribe(`${this.#inbox}*`, (message) => this.#take(message));
    this.#ticker = setInterval(() => {
      for (const burst of this.#bursts) if (++burst.silentTicks > MOST_SILENT_TICKS || !session.online) burst.end();
    }, TICK_MS).unref();
  }

  /**
   * Resolves once each publish is stored or has a `rejection`, and rejects only when the publisher is closed.
   *
   * With `pipelined`, publishes do not wait for the answers to earlier ones. NATS may then miss one and store the next,
   * which is stored once more behind it. Without, no publish is ever stored ahead of an earlier one.
   */
  async store(run: readonly PendingPublish[], pipelined: boolean): Promise<void> {
    let endOutage: (() => void) | undefined;
    let waitMs = 0;
    let lastSeq = 0;
    try {
      for (let next = 0; next < run.length; ) {
        while (this.#outage !== undefined && endOutage === undefined) await this.#outage;
        if (this.#closed) throw new Error('the connection to NATS has been closed');
        const sent = run.slice(next, pipelined && performance.now() > this.#unpipelinedUntil ? undefined : next + 1);
        await this.#send(sent);
        const missed = sent.filter((publish) => !this.#isSettled(publish));
        for (const publish of sent) {
          if (publish === missed[0]) break;
          if (publish.ack?.duplicate && (publish.ack.seq as number) < lastSeq) {
            this.#renew(publish);
            break;
          }
          lastSeq = publish.ack?.seq || lastSeq;
          this.#awaited.delete(publish.token);
          next++;
        }
        if (missed.length === 0) {
          endOutage?.();
          endOutage = undefined;
          waitMs = 0;
          continue;
        }
        this.#unpipelinedUntil = performance.now() + UNPIPELINED_MS;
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

  #isSettled(publish: PendingPublish): boolean {
    const { error, seq, duplicate = false } = publish.ack ?? {};
    if (TOO_LARGE.includes(error?.err_code as number)) publish.rejection = error?.description;
    // Some servers remember the id of a message that they refused, and would call the next try a duplicate.
    else if (error !== undefined && isNotStored(error)) this.#renew(publish);
    publish.known = duplicate && publish.tries === 1;
    return publish.rejection !== undefined || (error === undefined && Boolean(seq));
  }

  #renew(publish: PendingPublish): void {
    this.#awaited.delete(publish.token);
    publish.token = '';
    publish.renewals++;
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

  async #recover(publish: PendingPublish, waitMs: number): Promise<void> {
    if (this.#closed) return;
    const { ack } = publish;
    let reason = ack?.error?.description ?? (this.#session.online ? 'no answer' : 'not connected');
    if (ack === NO_STREAM || ack?.error?.err_code === STORE_FAILED) {
      try {
        const { max_bytes: most } = await this.#ensureStream();
        // NATS says only that the stream is full, but no wait would make room for this one.
        if (most > 0 && sizeOf(publish) > most) publish.rejection = `its stream holds only ${most} bytes in all`;
      } catch (thrown) {
        reason += ` (${toError(thrown).message})`;
      }
    }
    if (publish.rejection !== undefined) return;
    this.#session.warn('nats_publish', `NATS is not storing messages: ${reason}; they wait, and are tried again`);
    await delay(waitMs);
  }

  #send(publishes: PendingPublish[]): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        this.#bursts.delete(burst);
        for (const publish of publishes) publish.burst = undefined;
        resolve();
      };
      const burst: Burst = { unanswered: 0, silentTicks: 0, end };
      this.#bursts.add(burst);
      for (const publish of publishes) if (this.#write(publish, burst)) burst.unanswered++;
      if (burst.unanswered === 0) end();
    });
  }

  /** Every try under one id has the same token, so a slow answer to an earlier one still counts. */
  #write(publish: PendingPublish, burst: Burst): boolean {
    const { id, renewals, fields, subject, payload } = publish;
    if (publish.rejection !== undefined) return false;
    publish.token ||= (this.#tokens++).toString(36);
    publish.ack = undefined;
    publish.tries++;
    const headers = this.#session.headers({ [HEADER.id]: renewals === 0 ? id : `${id}/${renewals}`, ...fields });
    try {
      if (!this.#session.publish(subject, payload, { headers, reply: this.#inbox + publish.token })) return false;
    } catch (thrown) {
      // The client checks the server's payload limit, which may be lower than it was before a reconnection.
      publish.rejection = toError(thrown).message;
      return false;
    }
    publish.burst = burst;
    this.#awaited.set(publish.token, publish);
    return true;
  }

  #take(message: Msg): void {
    const publish = this.#awaited.get(message.subject.slice(this.#inbox.length));
    const burst = publish?.burst;
    if (publish === undefined || burst === undefined) return;
    publish.ack = message.data.length === 0 ? NO_STREAM : message.json<Ack>();
    publish.burst = undefined;
    burst.silentTicks = 0;
    if (--burst.unanswered === 0) burst.end();
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#ticker);
    for (const burst of this.#bursts) burst.end();
  }
}
