import { setTimeout as delay } from 'node:timers/promises';
import type { Msg } from '@nats-io/transport-node';
import { TagwireError, toError } from '../errors.js';
import type { Claim, ClaimListener } from '../fleet/carrier.js';
import { parseRecord } from '../fleet/claims.js';
import { tokenOf } from '../fleet/packet.js';
import { parseAckSubject } from './format.js';
import type { JetStreamSetup } from './jetstream-setup.js';
import type { NatsSession } from './session.js';

const PUT_TIMEOUT_MS = 2000;
const RETRY_MS = 250;
const PULL = { batch: 1000, expires: 1000 * 1e6 };
/** After this long with nothing from it, a pull counts as lost. */
const PULL_SILENCE_MS = 2500;
const PULL_EXPIRED = 408;

/**
 * The key-value bucket that orders claims: a put's revision is its claim's. From its first claim on, a gateway reads
 * every later record, and so finds out which keys it lost while it was stalled or cut off.
 */
export class ClaimBucket {
  readonly #session: NatsSession;
  readonly #streams: JetStreamSetup;
  #listener!: ClaimListener;
  #opening: Promise<void> | undefined = undefined;
  /** When the bucket was made, which tells it from one that was made anew; and how long it keeps a record. */
  #created: string | undefined = undefined;
  #maxAgeMs = Infinity;
  /** The last revision that was read, and when NATS last answered a pull. */
  #position = 0;
  #readAt = 0;
  #isClosed = false;

  constructor(session: NatsSession, streams: JetStreamSetup) {
    this.#session = session;
    this.#streams = streams;
  }

  setListener(listener: ClaimListener): void {
    this.#listener = listener;
  }

  close(): void {
    this.#isClosed = true;
  }

  /** A put whose answer was lost is simply made again, and the later revision counts. */
  async put(claim: Claim, isWanted: () => boolean): Promise<number> {
    const { names, nats, options, apiPrefix } = this.#session;
    // Between domains, a bucket is reached through the API's prefix.
    const subject = `${options.domain === undefined ? '' : `${apiPrefix}.`}${names.claim(tokenOf(claim.key))}`;
    for (let isFirst = true; isWanted() && !this.#isClosed; isFirst = false) {
      try {
        if (!this.#session.online) throw new Error('not connected');
        if (this.#created === undefined || !isFirst) await this.#open();
        if (!isWanted()) break;
        const answer = await nats.request(subject, JSON.stringify(claim), { timeout: PUT_TIMEOUT_MS });
        const { seq, error } = answer.json<{ seq?: number; error?: { description: string } }>();
        if (seq && error === undefined) return seq;
        throw new Error(error?.description);
      } catch (thrown) {
        const { message } = toError(thrown);
        if (thrown instanceof TagwireError || /permissions violation/i.test(message)) throw thrown;
        this.#session.warn('nats_claim', `NATS is not recording claims: ${message}; they are tried again`);
        await delay(RETRY_MS);
      }
    }
    throw new Error('the gateway has shut down');
  }

  /** Finds or makes the bucket. It is made only now, so that a gateway that claims nothing needs no right to it. */
  #open(): Promise<void> {
    this.#opening ??= this.#streams
      .claims()
      .then(({ created, state, config }) => {
        this.#maxAgeMs = config.max_age / 1e6 || Infinity;
        if (this.#created === undefined) {
          this.#position = state.last_seq;
          this.#readAt = Date.now();
          void this.#follow();
        } else if (created !== this.#created || state.last_seq < this.#position) {
          this.#position = 0;
          this.#listener.onClaimsReset();
        }
        this.#created = created;
      })
      .finally(() => {
        this.#opening = undefined;
      });
    return this.#opening;
  }

  /** Reads through one short-lived consumer after another. Each starts where the last one broke off. */
  async #follow(): Promise<void> {
    const { names, manager } = this.#session;
    while (!this.#isClosed) {
      try {
        if (this.#session.online) {
          await this.#open();
          const { name } = await manager.consumers.add(names.claimStream, {
            deliver_policy: 'by_start_sequence',
            opt_start_seq: this.#position + 1,
            ack_policy: 'none',
            inactive_threshold: 2 * PULL_SILENCE_MS * 1e6,
            mem_storage: true,
            num_replicas: 1,
          });
          await this.#read(name);
        }
      } catch (thrown) {
        const why = `the claims of other gateways cannot be read for now: ${toError(thrown).message}`;
        if (!this.#isClosed) this.#session.warn('nats_claims', why);
      }
      await delay(RETRY_MS, undefined, { ref: false });
    }
  }

  /** Pulls until a delivery is missing, or the consumer stops answering. */
  #read(consumer: string): Promise<void> {
    const session = this.#session;
    const reply = session.inbox();
    const subject = `${session.apiPrefix}.CONSUMER.MSG.NEXT.${session.names.claimStream}.${consumer}`;
    return new Promise((resolve) => {
      let [expected, left] = [1, 0];
      const end = (): void => {
        clearTimeout(silence);
        subscription.unsubscribe();
        resolve();
      };
      const pull = (): void => {
        left = PULL.batch;
        if (this.#isClosed || !session.publish(subject, JSON.stringify(PULL), { reply })) end();
      };
      const subscription = session.subscribe(reply, (message) => {
        const place = message.reply ? parseAckSubject(message.reply) : undefined;
        if (place ? place.delivery !== expected++ : message.headers?.code !== PULL_EXPIRED) return end();
        silence.refresh();
        this.#noteRead();
        if (place === undefined || --left === 0) pull();
        if (place !== undefined) this.#take(message, place.seq);
      });
      const silence = setTimeout(end, PULL_SILENCE_MS).unref();
      pull();
    });
  }

  /** By the wall clock, which also runs while a machine is suspended. */
  #noteRead(): void {
    const now = Date.now();
    if (now - this.#readAt > this.#maxAgeMs) {
      const why =
        'this gateway was cut off for longer than NATS keeps claims, so it closes the connections that hold keys';
      this.#session.warn('nats_claims_missed', why);
      this.#listener.onClaimsMissed();
    }
    this.#readAt = now;
  }

  /** An empty record is a key that someone deleted with NATS's own tools. */
  #take({ data }: Msg, revision: number): void {
    this.#position = revision;
    if (data.length > 0) this.#listener.onClaim(parseRecord(data, revision));
  }
}
