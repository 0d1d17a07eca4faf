import { setTimeout as delay } from 'node:timers/promises';
import type { Bus } from './bus.js';
import type { Partition } from './partition.js';

const BEAT_MS = 500;
const MOST_MISSED_BEATS = 4;
/** How long a new worker listens for the others before it takes its share. */
const GREETING_MS = 100;

/** A heartbeat, which travels as JSON. */
interface Beat {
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
  readonly #bus: Bus;
  readonly #partitions: readonly Partition[];
  readonly #subject: string;
  /** Each other worker's last beat, and how many of this one's have come back since. */
  readonly #others = new Map<string, Beat & { missed: number }>();
  readonly #timer: NodeJS.Timeout;
  #state: Beat['state'] = 'joining';
  /** Whether the timer's last beat has yet to come back. */
  #ticked = false;

  constructor(bus: Bus, partitions: readonly Partition[]) {
    this.#bus = bus;
    this.#partitions = partitions;
    this.#subject = `${bus.names.prefix}.workers`;
    bus.subscribe(this.#subject, (message) => this.#hear(message.json()));
    this.#timer = setInterval(() => {
      this.#ticked = true;
      this.#beat(this.#state === 'joining' ? 'working' : this.#state);
    }, BEAT_MS);
  }

  async join(): Promise<void> {
    this.#beat('joining');
    await delay(GREETING_MS);
    if (this.#state === 'joining') this.#state = 'working';
    this.#share();
  }

  /** Gives up every partition, and resolves once none is being read. */
  async leave(): Promise<void> {
    this.#state = 'leaving';
    this.#beat('leaving');
    await Promise.all(this.#partitions.map((partition) => partition.release()));
  }

  close(): void {
    clearInterval(this.#timer);
    for (const partition of this.#partitions) partition.close();
  }

  #beat(state: Beat['state']): void {
    const holding = this.#partitions.filter(({ isHolding }) => isHolding).map(({ index }) => index);
    this.#bus.publish(this.#subject, JSON.stringify({ id: this.#bus.id, state, holding } satisfies Beat));
  }

  #hear({ id, state, holding }: Beat): void {
    if (typeof id !== 'string' || !Array.isArray(holding)) throw new Error('it is no heartbeat');
    if (id !== this.#bus.id) {
      this.#others.set(id, { id, state, holding, missed: 0 });
      if (state === 'joining' && this.#state !== 'leaving') this.#beat('working');
    } else if (this.#ticked) {
      // Its own echo is the clock, so a worker that is cut off or stalled does not take the others for dead.
      this.#ticked = false;
      for (const other of this.#others.values()) if (++other.missed > MOST_MISSED_BEATS) this.#others.delete(other.id);
    }
    this.#share();
  }

  #share(): void {
    if (this.#state !== 'working') return;
    const others = [...this.#others.values()];
    const ids = [this.#bus.id, ...others.filter(({ state }) => state !== 'leaving').map(({ id }) => id)].sort();
    const elsewhere = new Set(others.flatMap(({ holding }) => holding));
    for (const partition of this.#partitions) {
      partition.heldElsewhere = elsewhere.has(partition.index);
      if (ids[partition.index % ids.length] === this.#bus.id) partition.own();
      else void partition.release();
    }
  }
}
