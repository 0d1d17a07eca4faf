import type { ChildProcess } from 'node:child_process';
import cluster from 'node:cluster';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { TagwireError } from '../errors.js';
import { closeLostHandoffs } from './handoffs.js';
import { Ipc, unpackError } from './ipc.js';
import { PIPE_FD } from './pipe.js';
import {
  GRACE_MS,
  ORDERS_VARIABLE,
  type Orders,
  type PrimaryMethods,
  type Report,
  SHUTDOWN_MS,
  type Whereabouts,
  type WorkerMethods,
} from './protocol.js';
import { Relay } from './relay.js';
import type { Router } from './router.js';

/** How long a busy worker may keep a report or a health check waiting. */
export const PATIENCE_MS = 500;

/** Resolves as `promise` does, or with nothing after `ms`. */
export function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), ms);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** One worker process, as the primary sees it. */
export class Member {
  readonly number: number;
  readonly id: string;
  readonly pid: number | undefined;
  readonly ipc: Ipc<WorkerMethods>;
  /** Rejects with the reason if the process ends first. */
  readonly ready: Promise<Whereabouts>;
  /** Resolves with how the process ended, once its output has been passed on. */
  readonly ended: Promise<string>;
  /** When it began to serve. */
  readyAt: number | undefined = undefined;
  /** Why it could not start, if it said. */
  failure: Error | undefined = undefined;
  /** Set once it has drained. */
  abandoned: number | undefined = undefined;
  /** The latest that it gave. */
  report: Report | undefined = undefined;

  readonly #child: ChildProcess;
  #killer: NodeJS.Timeout | undefined = undefined;
  #toldToStop = false;
  #asking: Promise<void> | undefined = undefined;
  #askedAt = 0;

  constructor(orders: Orders, print: PrimaryMethods['print'], router: Router) {
    const worker = cluster.fork({ [ORDERS_VARIABLE]: JSON.stringify(orders) });
    const child = worker.process;
    this.number = orders.number;
    this.id = orders.id;
    this.pid = child.pid;
    this.#child = child;

    this.ended = new Promise((resolve) => {
      // After a successful spawn, an error is a write to a process that has gone, and `exit` follows.
      worker.on('error', (error) => child.pid === undefined && resolve(error.message));
      if (child.pid === undefined) return;
      closeLostHandoffs(child);
      router.add(orders.id, orders.number, child.stdio[PIPE_FD] as Socket);
      const streams = [child.stdout, child.stderr, child.stdio[PIPE_FD]] as Readable[];
      const relays = [new Relay(streams[0], process.stdout), new Relay(streams[1], process.stderr)];
      const closed = new Promise((done) => child.once('close', done));
      child.once('exit', async (code, signal) => {
        for (const relay of relays) relay.readToEnd();
        // A process that the worker started may hold its pipes open.
        await within(PATIENCE_MS, closed);
        for (const stream of streams) stream.destroy();
        await Promise.all(relays.map((relay) => relay.ended));
        resolve(signal ?? `exit code ${code}`);
      });
    });

    let port: number | undefined;
    worker.on('listening', ({ addressType, port: given }) => {
      if (addressType === 4 || addressType === 6) port ??= given;
    });

    let onReady!: (whereabouts: Whereabouts) => void;
    this.ready = new Promise((resolve, reject) => {
      onReady = resolve;
      void this.ended.then((how) =>
        reject(
          this.failure ?? new TagwireError('listen_failed', `worker ${this.number} ended (${how}) before it was ready`),
        ),
      );
    });

    this.ipc = new Ipc(child, {
      print,
      ready: (whereabouts) => {
        this.readyAt = performance.now();
        onReady({ port, ...whereabouts });
      },
      failed: (error) => {
        this.failure = unpackError(error);
      },
      stopped: ({ abandoned, report }) => {
        this.abandoned = abandoned;
        this.report = report;
        // It stopped of its own accord, and is replaced only once it has exited.
        if (!this.#toldToStop) this.#killAfter(SHUTDOWN_MS);
      },
    } satisfies PrimaryMethods);
  }

  get serving(): boolean {
    return this.readyAt !== undefined && this.abandoned === undefined;
  }

  /** How long it has left a question unanswered. */
  get silentMs(): number {
    return this.#asking === undefined ? 0 : Math.round(performance.now() - this.#askedAt);
  }

  /** Brings `report` up to date, unless the worker is too busy to answer. It is never asked twice at once. */
  async refresh(): Promise<void> {
    if (!this.serving) return;
    if (this.#asking === undefined) this.#askedAt = performance.now();
    this.#asking ??= this.ipc
      .call('report')
      .then((report) => {
        if (this.serving) this.report = report;
      })
      .catch(() => {})
      .finally(() => {
        this.#asking = undefined;
      });
    await within(PATIENCE_MS, this.#asking);
  }

  /** Has it drain and exit, and kills it if it does not. */
  async stop(timeoutMs: number, spreadMs: number): Promise<void> {
    const deadline = performance.now() + timeoutMs;
    const left = (): number | null =>
      timeoutMs < Infinity ? Math.max(0, Math.round(deadline - performance.now())) : null;
    // One that is still starting may have accepted connections already, but hears nothing until it is ready.
    this.ready.then(() => this.ipc.tell('stop', { timeoutMs: left(), spreadMs })).catch(() => {});
    this.#toldToStop = true;
    this.#killAfter(spreadMs + timeoutMs + GRACE_MS);
    await this.ended;
  }

  /** Whether it has ended, after serving, by anything but a drain and a clean exit. */
  get lost(): boolean {
    return this.readyAt !== undefined && (this.abandoned === undefined || this.#child.exitCode !== 0);
  }

  kill(signal: NodeJS.Signals = 'SIGKILL'): void {
    this.#child.kill(signal);
  }

  #killAfter(ms: number): void {
    clearTimeout(this.#killer);
    if (ms < 2 ** 31) this.#killer = setTimeout(() => this.kill(), ms).unref();
  }
}
