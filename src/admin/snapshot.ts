// What passes between a probe and the HTTP side. All of it survives JSON, so a limit that is off is null.
import type { Counts, TypeStats } from '../dispatch/stats.js';
import type { ServerStats } from '../server/server.js';
import type { Histogram } from './histogram.js';

export interface TypeSnapshot extends Omit<TypeStats, 'capacity' | 'concurrency'> {
  capacity: number | null;
  concurrency: number | null;
  /** The age of the longest-running handler, or 0. */
  oldestTaskMs: number;
  /** Estimated from samples. A batch is one call, and a type read from `server.channel` has none. */
  handlerTime: Histogram;
}

/** The latest failure with one code and type, or the latest connection that was closed for one fault. */
export interface RecentFailure {
  kind: 'message' | 'connection';
  code: string;
  /** Null for a connection, and for a frame of no known type. */
  type: string | null;
  cause: string;
  peer: string;
  /** In milliseconds since 1970, like every time here. */
  time: number;
  /** How many there have been since this kind entered the list. */
  count: number;
}

/** A server at one moment, or the sum of several. */
export interface Snapshot extends Omit<ServerStats, 'types'> {
  ready: boolean;
  processes: number;
  time: number;
  startTime: number;
  maxConnections: number | null;
  maxBufferedBytes: number | null;
  types: Record<string, TypeSnapshot>;
  /** The frames that had no consumer. */
  unknown: Counts;
  eventLoopDelay: Histogram;
  cpuSeconds: number;
  residentBytes: number;
  /** The newest first. */
  recentFailures: RecentFailure[];
}

/** A handler that has returned a promise and not settled it. */
export interface RunningTask {
  type: string;
  ageMs: number;
  /** For a batch, that of its first message. */
  connection: { id: number; peer: string; key: string | null };
  /** More than 1 for a batch. */
  messages: number;
  /** Its message has failed, by a timeout or at shutdown, and the handler still runs. */
  overdue: boolean;
  /** Set by a source that has several processes. */
  worker?: number;
}

export interface TaskList {
  total: number;
  /** The oldest first, and no more than `MOST_TASKS`. */
  tasks: RunningTask[];
}

export interface ProfileRequest {
  seconds: number;
  /** Which process, for a source that has several. */
  worker?: number | undefined;
}

/** Where the HTTP side gets its data. A `bad_option` error becomes status 400, and any other 503. */
export interface Source {
  snapshot(): Snapshot | Promise<Snapshot>;
  tasks(): TaskList | Promise<TaskList>;
  /** The text of a `.cpuprofile` file. The signal aborts when nobody waits for it any more. */
  profile(request: ProfileRequest, signal?: AbortSignal): Promise<string>;
}

export const MOST_TASKS = 1000;
export const MOST_FAILURES = 50;

export function failureKey(kind: RecentFailure['kind'], type: string | null, code: string): string {
  return `${kind} ${type ?? ''} ${code}`;
}
