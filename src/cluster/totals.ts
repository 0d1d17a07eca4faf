import type { ProfileRequest, Snapshot, Source, TaskList } from '../admin/snapshot.js';
import { mergeTasks, remainsOf, sumOf, sumSnapshots } from '../admin/sums.js';
import { TagwireError } from '../errors.js';
import { type Member, PATIENCE_MS, within } from './member.js';
import type { ClusterStats, Report } from './protocol.js';

function sumStats(reports: readonly Report[]): ClusterStats {
  const all = reports.map(({ stats }) => stats);
  return sumOf(all, 'received', 'handled', 'failed', 'pending', 'connections', 'workers');
}

const snapshotOf = (reports: readonly Report[]): Snapshot =>
  sumSnapshots(reports.flatMap((each) => each.snapshot ?? []));

/** The workers as one server. No counter falls when one of them ends. */
export class Totals implements Source {
  /** Cleared when shutdown starts, so that a balancer hears of it before any worker does. */
  ready = true;
  readonly #members: ReadonlySet<Member>;
  #remains: Report = { stats: sumStats([]) };

  constructor(members: ReadonlySet<Member>) {
    this.#members = members;
  }

  /** Keeps the counters of a worker that is leaving the members. */
  bury({ report }: Member): void {
    if (report === undefined) return;
    const both = [this.#remains, report];
    const stats = { ...sumStats(both), pending: 0, connections: 0, workers: 0 };
    this.#remains = { stats, snapshot: report.snapshot && remainsOf(snapshotOf(both)) };
  }

  async refresh(): Promise<Report[]> {
    await Promise.all([...this.#members].map((member) => member.refresh()));
    return [this.#remains, ...[...this.#members].flatMap(({ report }) => report ?? [])];
  }

  async stats(): Promise<ClusterStats> {
    return sumStats(await this.refresh());
  }

  async snapshot(): Promise<Snapshot> {
    const sum = snapshotOf(await this.refresh());
    return { ...sum, ready: sum.ready && this.ready };
  }

  /** A worker that is too busy to answer is left out. */
  async tasks(): Promise<TaskList> {
    const lists = this.#serving().map(async ({ number, ipc }) => {
      const list = await within(PATIENCE_MS, ipc.call('tasks')).catch(() => undefined);
      return [number, list ?? { total: 0, tasks: [] }] as const;
    });
    return mergeTasks(await Promise.all(lists));
  }

  async profile({ seconds, worker }: ProfileRequest, signal?: AbortSignal): Promise<string> {
    const serving = this.#serving();
    const member = serving.find(({ number }) => worker === undefined || number === worker);
    if (member === undefined) {
      const numbers = serving.map(({ number }) => number).join(', ') || 'none';
      throw new TagwireError('bad_option', `no such worker is serving; those that are: ${numbers}`);
    }
    const cancel = (): void => void member.ipc.tell('cancelProfile');
    signal?.addEventListener('abort', cancel);
    return member.ipc.call('profile', seconds).finally(() => signal?.removeEventListener('abort', cancel));
  }

  #serving(): Member[] {
    return [...this.#members].filter(({ serving }) => serving).sort((a, b) => a.number - b.number);
  }
}
