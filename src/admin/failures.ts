import { printable } from '../errors.js';
import {
  type ConnectionId,
  failureKey,
  kindOf,
  MOST_RECENT_FAILURES,
  MOST_SENDERS,
  type RecentFailure,
} from './snapshot.js';

const MOST_CONNECTIONS = 1000;
const MOST_FOR_A_CONNECTION = 5;

type Rows = Map<string, RecentFailure>;

/** Makes an entry the newest, and drops the oldest past `most`. */
function putNewest<Key, Value>(map: Map<Key, Value>, key: Key, value: Value, most: number): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > most) map.delete(map.keys().next().value as Key);
}

const counted = (rows: Rows, key: string, failure: RecentFailure): RecentFailure => ({
  ...failure,
  count: (rows.get(key)?.count ?? 0) + 1,
});

const newestFirst = (rows: Iterable<RecentFailure>): RecentFailure[] =>
  Array.from(rows, (row) => ({ ...row, cause: printable(row.cause) })).reverse();

/** The latest failures, by kind and sender, and by connection. Its size is fixed, however many peers fail. */
export class FailureLog {
  /** A few senders for each kind, so that a flood of one kind does not push out the rest. The newest is last. */
  readonly #kinds = new Map<string, Rows>();
  readonly #connections = new Map<ConnectionId, Rows>();

  add(failure: RecentFailure): void {
    const [kind, key] = [kindOf(failure), failureKey(failure)];
    const senders: Rows = this.#kinds.get(kind) ?? new Map();
    putNewest(senders, key, counted(senders, key, failure), MOST_SENDERS);
    putNewest(this.#kinds, kind, senders, MOST_RECENT_FAILURES);
    if (failure.connectionId === null) return;
    const own: Rows = this.#connections.get(failure.connectionId) ?? new Map();
    putNewest(own, kind, counted(own, kind, failure), MOST_FOR_A_CONNECTION);
    putNewest(this.#connections, failure.connectionId, own, MOST_CONNECTIONS);
  }

  /** The newest first. */
  list(): RecentFailure[] {
    const rows = newestFirst([...this.#kinds.values()].flatMap((senders) => [...senders.values()]));
    return rows.sort((a, b) => b.time - a.time).slice(0, MOST_RECENT_FAILURES);
  }

  of(id: ConnectionId): RecentFailure[] {
    return newestFirst(this.#connections.get(id)?.values() ?? []);
  }
}
