import { Pending } from '../connection/pending.js';
import { checkKeys, ignore, StatusError, TagwireError, toError } from '../errors.js';
import { Connection } from '../server/connection.js';
import type { ServerCore } from '../server/core.js';
import type { ClaimListener, ClaimRecord } from './carrier.js';
import type { Messenger } from './messenger.js';
import { EMPTY, FIELD, fleetIdOf, type Packet, parseJsonPayload, TOPIC } from './packet.js';
import type { FleetClaimOptions } from './types.js';

const CLAIM_TIMEOUT_MS = 10_000;
const LONGEST_KEY = 1024;

/** A key that a connection of this process holds or is claiming. */
interface KeyState {
  readonly unsubscribe: () => void;
  /** The highest revision that has been seen. */
  latest: ClaimRecord | undefined;
  /** How many claims are under way. */
  claiming: number;
}

function checkKey(key: string): void {
  if (typeof key === 'string' && key !== '' && key.length <= LONGEST_KEY && key.isWellFormed()) return;
  const found = typeof key === 'string' ? `one of ${key.length}` : `a value of type ${typeof key}`;
  throw new TagwireError(
    'bad_option',
    `a key must be well-formed text of 1 to ${LONGEST_KEY} characters, not ${found}`,
  );
}

/**
 * One holder for each key, over all processes.
 *
 * The carrier puts all claims in one order, and the latest wins. A claimant subscribes to its key's topic, has its claim
 * recorded, and then tells that topic; so of any two, the earlier hears of the later. Where that packet is lost, the
 * carrier's record reaches it. Holding a key is only that subscription: it costs no traffic, and ends with the process.
 */
export class Claims implements ClaimListener {
  readonly #messenger: Messenger;
  readonly #core: ServerCore;
  readonly #takeOther: (key: string, packet: Packet) => void;
  readonly #entries = new Map<string, KeyState>();

  /** `takeOther` gets the packets for a key that are not about claims. */
  constructor(messenger: Messenger, core: ServerCore, takeOther: (key: string, packet: Packet) => void) {
    this.#messenger = messenger;
    this.#core = core;
    this.#takeOther = takeOther;
    messenger.carrier.watchClaims(this);
    core.registry.keyWatchers.add((key) => this.#update(key));
    for (const key of core.registry.claims.keys()) this.#update(key);
  }

  idOf(connection: Connection): string {
    return fleetIdOf(this.#messenger.carrier.id, connection);
  }

  async claim(connection: Connection, key: string, options: FleetClaimOptions = {}): Promise<boolean> {
    checkKeys(options, ['final', 'timeoutMs'], 'claim');
    checkKey(key);
    await this.#messenger.turnEnd();
    if (connection.closed) return connection.claim(key);
    const entry = this.#entries.get(key) ?? this.#add(key);
    entry.claiming++;
    try {
      const record = await this.#record(key, connection, options);
      if (record === undefined) return connection.claim(key);
      this.onClaim(record);
      const notice = { fields: { [FIELD.verb]: 'claim' }, payload: Buffer.from(JSON.stringify(record)) };
      // The answer comes once the previous holder is closed. One that gives none is dead, or learns from the record.
      if (entry.latest === record) await this.#messenger.poll(TOPIC.key(key), notice).catch(ignore);
      const { latest = record } = entry;
      if (latest.connection !== record.connection) replace(connection, latest);
      return connection.claim(key, { final: record.final });
    } finally {
      entry.claiming--;
      this.#update(key);
    }
  }

  /** Gives up, with nothing, once the connection has closed: a late record would replace its client's next one. */
  async #record(key: string, connection: Connection, options: FleetClaimOptions): Promise<ClaimRecord | undefined> {
    const { final, timeoutMs } = options;
    const { carrier, deadlines } = this.#messenger;
    const claim = { key, connection: this.idOf(connection), final: final === true };
    const pending = new Pending<number>(deadlines, 'the claim', { timeoutMs }, CLAIM_TIMEOUT_MS);
    carrier
      .record(claim, () => !pending.isSettled && !connection.closed)
      .then(
        (revision) => pending.resolve(revision),
        (error) => pending.reject(error),
      );
    try {
      return { ...claim, revision: await pending.promise };
    } catch (cause) {
      if (connection.closed) return undefined;
      this.#messenger.warn('fleet_claim', `${carrier.name} did not record a claim: ${toError(cause).message}`, { key });
      throw new StatusError('unavailable', 'the key cannot be claimed for now', { cause });
    }
  }

  onClaim(record: ClaimRecord): void {
    const entry = this.#entries.get(record.key);
    if (entry === undefined || record.revision < (entry.latest?.revision ?? 0)) return;
    entry.latest = record;
    const holder = this.#core.registry.claims.get(record.key)?.connection;
    if (holder !== undefined && this.idOf(holder) !== record.connection) replace(holder, record);
  }

  onClaimsReset(): void {
    for (const entry of this.#entries.values()) entry.latest &&= { ...entry.latest, revision: 0 };
  }

  onClaimsMissed(): void {
    const keys = [...this.#entries].filter(([, { latest }]) => latest !== undefined);
    for (const [key] of keys) this.#core.registry.claims.get(key)?.close('claim_lost');
  }

  #add(key: string): KeyState {
    const unsubscribe = this.#messenger.subscribe(TOPIC.key(key), (packet) => {
      if (packet.fields[FIELD.verb] !== 'claim') return this.#takeOther(key, packet);
      this.onClaim(parseRecord(packet.payload));
      this.#messenger.answer(packet.replyTo, EMPTY);
    });
    const entry = { unsubscribe, latest: undefined, claiming: 0 };
    this.#entries.set(key, entry);
    return entry;
  }

  /** Where pushes are routed by key, one that was claimed with `connection.claim` needs its subscription too. */
  #update(key: string): void {
    const entry = this.#entries.get(key);
    const isHeld = this.#core.registry.claims.has(key);
    if (entry === undefined) {
      if (isHeld && this.#messenger.carrier.routesByKey) this.#add(key);
    } else if (!isHeld && entry.claiming === 0) {
      entry.unsubscribe();
      this.#entries.delete(key);
    }
  }
}

function replace(connection: Connection, { final }: ClaimRecord): void {
  Connection.linkOf(connection).closeWith('replaced', undefined, { final });
}

/** Reads a claim as JSON. `given` is the revision of one that has none in it. */
export function parseRecord(bytes: Uint8Array, given?: number): ClaimRecord {
  const { key, connection, final, revision = given } = parseJsonPayload(bytes);
  if (typeof key !== 'string' || typeof connection !== 'string' || !Number.isInteger(revision)) {
    throw new Error('it is not a claim record');
  }
  return { key, connection, final: final === true, revision };
}
