import { setTimeout as delay } from 'node:timers/promises';
import type { Partition } from './partition.js';
import type { NatsSession } from './session.js';

const HEARTBEAT_MS = 500;
const MOST_MISSED_HEARTBEATS = 4;
/** How long a new worker listens for the others before it takes its share. */
const DISCOVERY_MS = 100;

/** A heartbeat, which travels as JSON. */
interface WorkerHeartbeat {
  id: string;
  /** The others answer a worker that is `joining` at once. One that is `leaving` takes no share. */
  state: 'joining' | 'working' | 'leaving';
  /** The partitions of which it holds messages. */
  holding: number[];
}

/**
 * Shares the partitions among the workers that are alive, going by their heartbeats.
 *
 * It is no lock. While workers disagree, two of them may pull from one partition, and `Partition` keeps the order.
 */
export class PartitionAssigner {
  readonly #session: NatsSession;
  readonly #partitions: readonly Partition[];
  readonly #subject: string;
  /** Each other worker's last heartbeat, and how many of this one's have come back since. */
  readonly #others = new Map<string, WorkerHeartbeat & { missed: number }>();
  readonly #timer: NodeJS.Timeout;
  #state: WorkerHeartbeat['state'] = 'joining';
  /** Whether the timer's last heartbeat has yet to come back. */
  #ticked = false;

  constructor(session: NatsSession, partitions: readonly Partition[]) {
    this.#session = session;
    this.#partitions = partitions;
    this.#subject = `${session.names.prefix}.workers`;
    session.subscribe(this.#subject, (message) => this.#receive(message.json()));
    this.#timer = setInterval(() => {
      this.#ticked = true;
      this.#sendHeartbeat(this.#state === 'joining' ? 'working' : this.#state);
    }, HEARTBEAT_MS);
  }

  async join(): Promise<void> {
    this.#sendHeartbeat('joining');
    await delay(DISCOVERY_MS);
    if (this.#state === 'joining') this.#state = 'working';
    this.#share();
  }

  /** Gives up every partition, and resolves once none is being read. */
  async leave(): Promise<void> {
    this.#state = 'leaving';
    this.#sendHeartbeat('leaving');
    await Promise.all(this.#partitions.map((partition) => partition.release()));
  }

  close(): void {
    clearInterval(this.#timer);
    for (const partition of this.#partitions) partition.close();
  }

  #sendHeartbeat(state: WorkerHeartbeat['state']): void {
    const holding = this.#partitions.filter(({ isHolding }) => isHolding).map(({ index }) => index);
    this.#session.publish(
      this.#subject,
      JSON.stringify({ id: this.#session.id, state, holding } satisfies WorkerHeartbeat),
    );
  }

  #receive({ id, state, holding }: WorkerHeartbeat): void {
    if (typeof id !== 'string' || !Array.isArray(holding)) throw new Error('it is not a heartbeat');
    if (id !== this.#session.id) {
      this.#others.set(id, { id, state, holding, missed: 0 });
      if (state === 'joining' && this.#state !== 'leaving') this.#sendHeartbeat('working');
    } else if (this.#ticked) {
      // Missed heartbeats are counted as its own come back, so a worker that is cut off or stalled keeps its list.
      this.#ticked = false;
      for (const other of this.#others.values())
        if (++other.missed > MOST_MISSED_HEARTBEATS) this.#others.delete(other.id);
    }
    this.#share();
  }

  #share(): void {
    if (this.#state !== 'working') return;
    const others = [...this.#others.values()];
    const ids = [this.#session.id, ...others.filter(({ state }) => state !== 'leaving').map(({ id }) => id)].sort();
    const elsewhere = new Set(others.flatMap(({ holding }) => holding));
    for (const partition of this.#partitions) {
      partition.heldElsewhere = elsewhere.has(partition.index);
      if (ids[partition.index % ids.length] === this.#session.id) partition.own();
      else void partition.release();
    }
  }
}
