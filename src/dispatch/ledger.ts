import { Queue } from '../channel/queue.js';

/** What the peer may be told about a failure. */
export interface Status {
  readonly code: string;
  readonly message: string;
}

/** The answer to a `Flush`. */
export interface Confirmation {
  readonly token: bigint;
  readonly handled: number;
  readonly failed: number;
  readonly failures: readonly (Status & { readonly position: number })[];
}

/** How many failures one confirmation lists. */
export const MOST_FAILURES = 16;

/** The messages between two flushes. Later ones may finish first, so each period keeps its own counts. */
export class Period {
  pending = 0;
  failed = 0;
  failures: (Status & { position: number })[] | undefined = undefined;
  /** Once a `Flush` has ended it: how many messages came before that. */
  end = -1;

  noteFailure(position: number, status: Status): void {
    this.failed++;
    this.failures ??= [];
    if (this.failures.length < MOST_FAILURES) this.failures.push({ position, ...status });
  }
}

/** One connection's flushes, which works out when each is due. */
export class Ledger {
  readonly #ended = new Queue<{ period: Period; token: bigint }>();
  #failed = 0;

  add(period: Period, token: bigint): void {
    this.#ended.push({ period, token });
  }

  /** Takes the oldest flush, if every message before it has finished. */
  takeDue(): Confirmation | undefined {
    const { first } = this.#ended;
    if (first?.period.pending !== 0) return undefined;
    this.#ended.shift();
    const { end, failed, failures = [] } = first.period;
    this.#failed += failed;
    failures.sort((a, b) => a.position - b.position);
    return { token: first.token, handled: end - this.#failed, failed: this.#failed, failures };
  }
}
