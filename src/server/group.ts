import { checkCount, checkKeys } from '../errors.js';
import { type MessageType, type Untyped, undecoded } from '../schema/message-type.js';
import type { Wire } from '../transport/wire.js';
import { Connection } from './connection.js';
import type { Roster } from './roster.js';

export interface BroadcastOptions {
  /** A connection to leave out, such as the sender. */
  except?: Connection | undefined;
  /** Leave out the connections that have more than this unsent: for state that the next broadcast replaces. */
  skipAboveBytes?: number | undefined;
}

/** A named set of a server's connections. A connection leaves its groups when it closes. */
export class Group<State = Untyped> implements Iterable<Connection<State>> {
  readonly name: string;
  readonly #roster: Roster;

  /** @internal */
  constructor(roster: Roster, name: string) {
    this.#roster = roster;
    this.name = name;
  }

  get size(): number {
    return this.#roster.groups.get(this.name)?.size ?? 0;
  }

  /** `false` means that the connection is closed, and has not joined. */
  add(connection: Connection<State>): boolean {
    return this.#roster.join(Connection.sessionOf(connection), this.name);
  }

  delete(connection: Connection<State>): boolean {
    return this.#roster.leave(Connection.sessionOf(connection), this.name);
  }

  has(connection: Connection<State>): boolean {
    return this.#roster.groups.get(this.name)?.has(Connection.sessionOf(connection)) ?? false;
  }

  *[Symbol.iterator](): Iterator<Connection<State>> {
    for (const session of this.#roster.groups.get(this.name) ?? []) yield session.connection;
  }

  /** Encodes once, sends to each member in its own layout, and returns how many were sent to. */
  broadcast<Init>(type: MessageType<Untyped, Init>, message: NoInfer<Init>, options: BroadcastOptions = {}): number {
    checkKeys(options, ['except', 'skipAboveBytes'], 'broadcast');
    const most = checkCount(options.skipAboveBytes ?? Infinity, 'skipAboveBytes', 0);
    const payload = type.encode(message);
    const members = this.#roster.groups.get(this.name) ?? [];
    // Framed first, so that a message that one layout cannot carry goes to nobody.
    const frames = new Map<Wire, Buffer>();
    for (const { wire } of members) if (!frames.has(wire)) frames.set(wire, wire.frame(undecoded(type), payload));
    let sent = 0;
    for (const { connection, outbox, wire } of members) {
      if (connection === options.except || (most < Infinity && outbox.backlog > most)) continue;
      outbox.share(frames.get(wire) as Buffer);
      sent++;
    }
    return sent;
  }
}
