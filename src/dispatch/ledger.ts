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

/** The messages between two flushes. Later ones may finish first, so each period keeps its own counts. */
export class Period {
  pending = 0;
  failed = 0;
  failures: (Status & { position: number })[] | undefined = undefined;
  /** Once a `Flush` has ended it: that flush's token, and how many messages came before it. */
  token = 0n;
  end = -1;
}

/** How many failures one confirmation lists. */
export const MOST_FAILURES = 16;

/** Counts one connection's messages, and works out when each `Flush` is due. */
export class Ledger {
  /** How many messages have been received. */
  position = 0;
  current = new Period();
  #ended: Queue<Period> | undefined = undefined;
  #failed = 0;

  noteFailure(period: Period, position: number, status: Status): void {
    period.failed++;
    period.failures ??= [];
    if (period.failures.length < MOST_FAILURES) period.failures.push({ position, ...status });
  }

  endPeriod(token: bigint): void {
    this.current.token = token;
    this.current.end = this.position;
    this.#ended ??= new Queue();
    this.#ended.push(this.current);
    this.current = new Period();
  }

  /** Takes the oldest flush, if every message before it has finished. */
  takeDue(): Confirmation | undefined {
    if (this.#ended?.first?.pending !== 0) return undefined;
    const { token, end, failed, failures = [] } = this.#ended.shift() as Period;
    this.#failed += failed;
    failures.sort((a, b) => a.position - b.position);
    return { token, handled: end - this.#failed, failed: this.#failed, failures };
  }
}
