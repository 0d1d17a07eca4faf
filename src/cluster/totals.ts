import {
  type ConnectionDetail,
  type ConnectionList,
  type ConnectionQuery,
  type ConnectionRequest,
  MOST_INCIDENTS,
  NO_LOSSES,
  type ProfileRequest,
  type Snapshot,
  type Source,
  type TailPart,
  type TailRequest,
  type TaskList,
} from '../admin/snapshot.js';
import { mergeConnections, mergeTasks, remainsOf, sumOf, sumSnapshots } from '../admin/sums.js';
import { TagwireError } from '../errors.js';
import { type Member, PATIENCE_MS, within } from './member.js';
import type { ClusterStats, Report } from './protocol.js';

/** A worker that has not answered for this long is named as silent. A search waits as long for it. */
const SILENT_MS = 2000;

/** A worker's last report, with its number on what is listed. */
function reportOf({ report, number: worker }: Member): Report | undefined {
  if (report?.snapshot === undefined) return report;
  const blocks = report.snapshot.blocks.map((block) => ({ ...block, worker }));
  return { ...report, snapshot: { ...report.snapshot, blocks } };
}

function sumStats(reports: readonly Report[]): ClusterStats {
  const all = reports.map(({ stats }) => stats);
  return sumOf(all, 'received', 'handled', 'failed', 'pending', 'connections', 'workers');
}

const snapshotOf = (reports: readonly Report[]): Snapshot =>
  sumSnapshots(reports.flatMap((each) => each.snapshot ?? []));

/** Nothing is asked of a worker that is known to be silent, since it would be done at some later time. */
async function answerOf<T>(member: Member, ask: () => Promise<T>, ms = SILENT_MS): Promise<T> {
  const answer = member.silentMs >= SILENT_MS ? undefined : await (ms < Infinity ? within(ms, ask()) : ask());
  if (answer === undefined) throw new Error(`worker ${member.number} is not answering; a handler may be blocking it`);
  return answer;
}

/** The workers as one server. No counter falls when one of them ends. */
export class Totals implements Source {
  /** Cleared when shutdown starts, so that a balancer hears of it before any worker does. */
  ready = true;
  readonly #members: ReadonlySet<Member>;
  #remains: Report = { stats: sumStats([]) };
  #lost = NO_LOSSES;

  constructor(members: ReadonlySet<Member>) {
    this.#members = members;
  }

  /** Keeps the counters of a worker that is leaving the members. */
  bury(member: Member, how: string): void {
    const report = reportOf(member);
    if (member.serving) {
      const { connections = 0, pending: messages = 0 } = report?.stats ?? {};
      const loss = { time: Date.now(), worker: member.number, how, connections, messages };
      const totals = sumOf([this.#lost, { ...loss, workers: 1 }], 'workers', 'connections', 'messages');
      this.#lost = { ...totals, recent: [loss, ...this.#lost.recent].slice(0, MOST_INCIDENTS) };
    }
    if (report === undefined) return;
    const both = [this.#remains, report];
    const stats = { ...sumStats(both), pending: 0, connections: 0, workers: 0 };
    this.#remains = { stats, snapshot: report.snapshot && remainsOf(snapshotOf(both)) };
  }

  async refresh(): Promise<Report[]> {
    await Promise.all([...this.#members].map((member) => member.refresh()));
    return [this.#remains, ...[...this.#members].flatMap((member) => reportOf(member) ?? [])];
  }

  async stats(): Promise<ClusterStats> {
    return sumStats(await this.refresh());
  }

  async snapshot(): Promise<Snapshot> {
    const sum = snapshotOf(await this.refresh());
    const silent = this.#serving().filter(({ silentMs }) => silentMs >= SILENT_MS);
    const silentWorkers = silent.map(({ number, silentMs }) => ({ worker: number, ms: silentMs }));
    return { ...sum, ready: sum.ready && this.ready, silentWorkers, lost: this.#lost };
  }

  async connections(query: ConnectionQuery): Promise<ConnectionList> {
    const lists = this.#serving().map(async ({ number, ipc, silentMs }) => {
      if (silentMs >= SILENT_MS) return [number, undefined] as const;
      return [number, await within(SILENT_MS, ipc.call('connections', query)).catch(() => undefined)] as const;
    });
    return mergeConnections(await Promise.all(lists), query);
  }

  async connection(id: string): Promise<ConnectionDetail | null> {
    const member = this.#ownerOf(id);
    const detail = member && (await answerOf(member, () => member.ipc.call('connection', id)));
    return member && detail ? { ...detail, worker: member.number } : null;
  }

  async closeConnection(request: ConnectionRequest): Promise<boolean> {
    const member = this.#ownerOf(request.id);
    return member !== undefined && answerOf(member, () => member.ipc.call('closeConnection', request));
  }

  /** It waits for a busy worker however long, so that `endTail` always comes after it. */
  async startTail(request: TailRequest): Promise<boolean> {
    const member = this.#ownerOf(request.id);
    return member !== undefined && answerOf(member, () => member.ipc.call('startTail', request), Infinity);
  }

  async readTail(request: TailRequest): Promise<TailPart> {
    const part = await this.#ownerOf(request.id)
      ?.ipc.call('readTail', request)
      .catch(() => undefined);
    return part ?? { messages: [], skipped: 0, closed: this.ready ? 'worker_lost' : 'shutdown' };
  }

  async endTail(request: TailRequest): Promise<void> {
    await this.#ownerOf(request.id)?.ipc.tell('endTail', request);
  }

  #ownerOf(id: string): Member | undefined {
    return this.#serving().find((member) => id.startsWith(`${member.id}-`));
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
