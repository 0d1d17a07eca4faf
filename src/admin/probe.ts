import { setTimeout as sleep } from 'node:timers/promises';
import { type Delivery, FLAGS } from '../dispatch/delivery.js';
import type { Task } from '../dispatch/running.js';
import { countsOf } from '../dispatch/stats.js';
import { printable, TagwireError } from '../errors.js';
import type { MessageType } from '../schema/message-type.js';
import { type Connection, type Origin, peerOf } from '../server/connection.js';
import type { Observer, ServerCore } from '../server/core.js';
import { Server } from '../server/server.js';
import { emptyHistogram, observe } from './histogram.js';
import { Sampler } from './sampler.js';
import {
  failureKey,
  MOST_FAILURES,
  MOST_TASKS,
  type ProfileRequest,
  type RecentFailure,
  type Snapshot,
  type Source,
  type TaskList,
  type TypeSnapshot,
} from './snapshot.js';

const { FAILED } = FLAGS;

const PULSE_MS = 50;
const LONGEST_TEXT = 500;

const probed = new WeakSet<Server>();

const finite = (limit: number): number | null => (limit < Infinity ? limit : null);
const firstOf = ({ work }: Task): Delivery => (Array.isArray(work) ? work[0] : work);
const typeNameOf = (task: Task): string => (firstOf(task).consumer.type as MessageType).typeName;
const ageOf = ({ startedAt }: Task): number => Math.round(performance.now() - startedAt);
const clip = (text: string): string => (text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);

/** Watches one server in this process until it is closed. It does not keep the process alive. */
export class Probe implements Source {
  readonly #server: Server;
  readonly #core: ServerCore;
  readonly #samplers = new Map<string, Sampler>();
  readonly #delay = emptyHistogram();
  /** One entry for each kind, so that a flood of one does not wash out the rest. The newest is last. */
  readonly #failures = new Map<string, RecentFailure>();
  readonly #timer: NodeJS.Timeout;
  #lastPulse = performance.now();
  #lastSecond = this.#lastPulse;

  readonly #observer: Observer = {
    failed: ({ type, code, error, connection }) =>
      this.#note('message', type?.typeName ?? null, code, error, connection),
    closed: (origin, reason, error) => {
      // A reset between frames is how health checks and phones leave.
      const ordinary = error === undefined || (reason === 'reset' && !(error instanceof TagwireError));
      if (!ordinary) this.#note('connection', null, reason, error, origin);
    },
  };

  constructor(server: Server) {
    this.#server = server;
    this.#core = Server.coreOf(server);
    if (probed.has(server)) {
      throw new TagwireError('bad_option', 'this server already has an admin server; close that one first');
    }
    probed.add(server);
    this.#core.observers.add(this.#observer);
    this.#core.dispatcher.instrument((type, handler) => this.#samplerOf(type.typeName).wrap(handler));
    this.#timer = setInterval(() => this.#pulse(), PULSE_MS).unref();
  }

  snapshot(): Snapshot {
    const { dispatcher, limits, shuttingDown } = this.#core;
    const { types, ...totals } = this.#server.stats();
    const oldest = new Map<string, number>();
    for (const task of dispatcher.tasks()) if (!oldest.has(typeNameOf(task))) oldest.set(typeNameOf(task), ageOf(task));
    const described = Object.entries(types).map(([name, stats]): [string, TypeSnapshot] => {
      const { counts, sum } = this.#samplerOf(name).histogram;
      const bounds = { capacity: finite(stats.capacity), concurrency: finite(stats.concurrency) };
      const handlerTime = { counts: [...counts], sum };
      return [name, { ...stats, ...bounds, oldestTaskMs: oldest.get(name) ?? 0, handlerTime }];
    });
    const { user, system } = process.cpuUsage();
    return {
      ready: !shuttingDown,
      processes: 1,
      time: Date.now(),
      startTime: Math.round(performance.timeOrigin),
      ...totals,
      maxConnections: finite(limits.maxConnections),
      maxBufferedBytes: finite(limits.maxBufferedBytes),
      types: Object.fromEntries(described),
      unknown: countsOf([dispatcher.unknownTypes]),
      eventLoopDelay: { counts: [...this.#delay.counts], sum: this.#delay.sum },
      cpuSeconds: (user + system) / 1e6,
      residentBytes: process.memoryUsage.rss(),
      recentFailures: [...this.#failures.values()].reverse().map((each) => ({ ...each, cause: printable(each.cause) })),
    };
  }

  tasks(): TaskList {
    const all = this.#core.dispatcher.tasks().sort((a, b) => a.startedAt - b.startedAt);
    const tasks = all.slice(0, MOST_TASKS).map((task) => {
      const { inbox, state } = firstOf(task);
      const connection = inbox.connection as Connection;
      const { id, key } = connection;
      return {
        type: typeNameOf(task),
        ageMs: ageOf(task),
        connection: { id, peer: peerOf(connection), key: key === undefined ? null : clip(key) },
        messages: Array.isArray(task.work) ? task.work.length : 1,
        overdue: (state & FAILED) !== 0,
      };
    });
    return { total: all.length, tasks };
  }

  /** Profiles this whole process, through an inspector session that opens no port. */
  async profile({ seconds, worker }: ProfileRequest, signal?: AbortSignal): Promise<string> {
    if (worker !== undefined) throw new TagwireError('bad_option', 'this server has no workers; leave worker out');
    const session = new (await import('node:inspector/promises')).Session();
    session.connect();
    try {
      await session.post('Profiler.enable');
      await session.post('Profiler.start');
      await sleep(seconds * 1000, undefined, { signal, ref: false });
      return JSON.stringify((await session.post('Profiler.stop')).profile);
    } finally {
      session.disconnect();
    }
  }

  close(): void {
    if (!this.#core.observers.delete(this.#observer)) return;
    clearInterval(this.#timer);
    this.#core.dispatcher.instrument(undefined);
    probed.delete(this.#server);
  }

  #samplerOf(typeName: string): Sampler {
    const sampler = this.#samplers.get(typeName) ?? new Sampler();
    this.#samplers.set(typeName, sampler);
    return sampler;
  }

  /** Node's own delay monitor gives percentiles, which cannot be summed over processes; a timer's lateness can. */
  #pulse(): void {
    const now = performance.now();
    observe(this.#delay, Math.max(0, now - this.#lastPulse - PULSE_MS) / 1000, 1);
    this.#lastPulse = now;
    if (now - this.#lastSecond < 1000) return;
    this.#lastSecond = now;
    for (const sampler of this.#samplers.values()) sampler.restart();
    // A task with no timeout gets its start time when it is first listed.
    this.#core.dispatcher.tasks();
  }

  #note(kind: RecentFailure['kind'], type: string | null, fullCode: string, error: Error, origin: Origin): void {
    const code = clip(String(fullCode));
    const key = failureKey(kind, type, code);
    const count = (this.#failures.get(key)?.count ?? 0) + 1;
    const cause = clip(String(error.message));
    this.#failures.delete(key);
    this.#failures.set(key, { kind, code, type, cause, peer: peerOf(origin), time: Date.now(), count });
    if (this.#failures.size > MOST_FAILURES) this.#failures.delete(this.#failures.keys().next().value as string);
  }
}
