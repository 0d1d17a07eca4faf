import { Queue } from '../channel/queue.js';
import type { Status } from '../wire/frame.js';

type Failed = Status & { readonly position: number };

/** The answer to a `Flush`. */
export interface Confirmation {
  readonly token: bigint;
  readonly handled: number;
  readonly failed: number;
  readonly failures: readonly Failed[];
}

/** How many failures one confirmation lists. */
export const MOST_FAILURES = 16;

/** The messages between two flushes. Later ones may finish first, so each period keeps its own counts. */
export class FlushPeriod {
  /** How many of them outlasted their start, and are not settled. */
  unsettled = 0;
  failed = 0;
  failures: Failed[] | undefined = undefined;

  count(change: 1 | -1): void {
    this.unsettled += change;
  }

  noteFailure(position: number, status: Status): void {
    this.failed++;
    this.failures ??= [];
    if (this.failures.length < MOST_FAILURES) this.failures.push({ position, ...status });
  }
}

/** One connection's flushes, which works out when each is due. */
export class Flushes {
  readonly #ended = new Queue<{ period: FlushPeriod; token: bigint; position: number }>();
  /** The periods after the current one, where a message has gone ahead of flushes that wait. */
  readonly #later: (FlushPeriod | undefined)[] = [];
  #failed = 0;

  /** `position` is how many messages came before the flush. Returns the next period, if that has begun. */
  add(period: FlushPeriod, token: bigint, position: number): FlushPeriod | undefined {
    this.#ended.push({ period, token, position });
    return this.#later.shift();
  }

  /** The period that follows this many more flushes. */
  later(flushes: number): FlushPeriod {
    this.#later[flushes - 1] ??= new FlushPeriod();
    return this.#later[flushes - 1] as FlushPeriod;
  }

  /** Takes the oldest flush, if every message before it has finished. */
  takeDue(): Confirmation | undefined {
    const { first } = this.#ended;
    if (first?.period.unsettled !== 0) return undefined;
    this.#ended.shift();
    const { failed, failures = [] } = first.period;
    this.#failed += failed;
    failures.sort((a, b) => a.position - b.position);
    return { token: first.token, handled: first.position - this.#failed, failed: this.#failed, failures };
  }
}
