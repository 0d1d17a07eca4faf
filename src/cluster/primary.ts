import cluster from 'node:cluster';
import type { Admin, AdminOptions } from '../admin/http.js';
import { Log, type Logger } from '../platform/log.js';
import { Member } from './member.js';
import type { ClusterStats, PrimaryMethods, Whereabouts } from './protocol.js';
import { Router } from './router.js';
import { Totals } from './totals.js';

export interface PrimarySettings {
  workers: number;
  logger: Logger;
  admin?: AdminOptions | undefined;
  /** Reaches each worker in its orders. */
  extra?: unknown;
  print?: PrimaryMethods['print'];
}

export interface Outcome {
  /** Messages that had not finished by the deadline. */
  abandoned: number;
  /** Workers that crashed, were killed or failed to close. What they still held is not in `abandoned`. */
  lostWorkers: number;
}

const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 10_000;
/** A worker that has served this long is not part of a crash loop. */
const STEADY_MS = 10_000;
/** So that the counters of a worker that crashes are no older than this. */
const POLL_MS = 1000;

/** Keeps a number of workers running, each a new run of this same program. */
export class Primary {
  whereabouts: Whereabouts = {};
  readonly router: Router;
  readonly #settings: PrimarySettings;
  readonly #members = new Set<Member>();
  readonly #totals = new Totals(this.#members);
  readonly #timers = new Set<NodeJS.Timeout>();
  #forks = 0;
  #admin: Admin | undefined = undefined;
  #shutdown: Promise<Outcome> | undefined = undefined;

  constructor(settings: PrimarySettings) {
    this.#settings = settings;
    this.router = new Router(new Log(settings.logger));
  }

  get adminPort(): number | undefined {
    return this.#admin?.port;
  }

  /** Resolves when every worker is ready, or shutdown came first. If one cannot start, it stops the rest and rejects. */
  async start(): Promise<void> {
    const { workers, admin } = this.#settings;
    // The last is the fleet's pipe. On Windows, only an overlapped one can be read and written at once.
    cluster.setupPrimary({ stdio: ['ignore', 'pipe', 'pipe', 'ipc', 'overlapped'] });
    try {
      // The first starts alone, so that a mistake is reported once, and what it creates is there for the others.
      const members = [this.#fork(1)];
      this.whereabouts = await members[0].ready;
      while (members.length < workers && !this.#shutdown) members.push(this.#fork(members.length + 1));
      await Promise.all(members.map(({ ready }) => ready));
      if (admin) this.#admin = await (await import('../admin/http.js')).serveAdmin(this.#totals, admin);
      if (this.#shutdown) return await this.#admin?.close();
      for (const member of members) void this.#replaceWhenEnded(member, 0);
    } catch (error) {
      if (this.#shutdown) return;
      await this.shutdown(1000);
      throw error;
    }
    this.#timers.add(setInterval(() => this.#totals.refresh(), POLL_MS));
    this.#announce('info', 'listening');
  }

  stats(): Promise<ClusterStats> {
    return this.#totals.stats();
  }

  shutdown(timeoutMs: number, spreadMs = 0): Promise<Outcome> {
    this.#shutdown ??= this.#stop(timeoutMs, spreadMs);
    return this.#shutdown;
  }

  /** Sends a signal to every worker. */
  kill(signal: NodeJS.Signals): void {
    for (const member of this.#members) member.kill(signal);
  }

  async #stop(timeoutMs: number, spreadMs: number): Promise<Outcome> {
    this.#totals.ready = false;
    for (const timer of this.#timers) clearTimeout(timer);
    const members = [...this.#members];
    await Promise.all(members.map((member) => member.stop(timeoutMs, spreadMs)));
    await this.#admin?.close();
    const lost = members.filter((member) => member.lost);
    for (const { number, pid, ended } of lost) {
      this.#settings.logger.error(
        { worker: number, workerPid: pid },
        `a worker ended (${await ended}) before it had finished`,
      );
    }
    return { abandoned: members.reduce((sum, { abandoned = 0 }) => sum + abandoned, 0), lostWorkers: lost.length };
  }

  #announce(level: 'info' | 'warn', message: string): void {
    const { logger, workers } = this.#settings;
    logger[level]({ ...this.whereabouts, workers, adminPort: this.adminPort }, message);
  }

  #fork(number: number): Member {
    const { admin, extra, print = async () => {} } = this.#settings;
    const member = new Member(
      { number, id: `w${++this.#forks}`, probe: admin !== undefined, extra },
      print,
      this.router,
    );
    this.#members.add(member);
    void member.ended.then((how) => {
      this.#members.delete(member);
      this.#totals.bury(member, how);
    });
    return member;
  }

  /** `lastDelayMs` is what this worker itself was started after. */
  async #replaceWhenEnded(member: Member, lastDelayMs: number): Promise<void> {
    const how = await member.ended;
    if (this.#shutdown) return;
    const { number, pid, readyAt = Infinity, abandoned, failure } = member;
    const steady = performance.now() - readyAt >= STEADY_MS;
    const delayMs = steady ? FIRST_DELAY_MS : Math.min(Math.max(FIRST_DELAY_MS, 2 * lastDelayMs), LONGEST_DELAY_MS);
    const what = failure ? `could not start (${failure.message})` : `ended (${how})`;
    const fields = { worker: number, workerPid: pid, abandoned, delayMs };
    this.#settings.logger[abandoned === 0 && !member.lost ? 'info' : 'error'](
      fields,
      `a worker ${what}, and will be replaced`,
    );
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      const next = this.#fork(number);
      // A failure to start is logged when the process has ended.
      next.ready.then((whereabouts) => this.#welcome(next, whereabouts)).catch(() => {});
      void this.#replaceWhenEnded(next, delayMs);
    }, delayMs);
    this.#timers.add(timer);
  }

  #welcome({ number, pid }: Member, whereabouts: Whereabouts): void {
    this.#settings.logger.info({ worker: number, workerPid: pid }, 'a worker has been replaced');
    if (whereabouts.port === this.whereabouts.port) return;
    this.whereabouts = whereabouts;
    this.#announce('warn', 'the port has changed: port 0 is chosen anew when no worker is left');
  }
}
