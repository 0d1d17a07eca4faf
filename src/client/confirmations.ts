import { MOST_FAILURES } from '../dispatch/flushes.js';
import type { Flushed } from '../gen/index.js';

/** What the server has confirmed, over all of this client's connections. */
export interface FlushResult {
  /** Running totals of messages, requests included. */
  handled: number;
  failed: number;
  /** Up to 16 of the failures since the last `flush()`. A position counts the client's messages from 0. */
  failures: { position: number; code: string; message: string }[];
}

/** Adds up each connection's `Flushed` answers, including those to `resend`'s own flushes. */
export class Confirmations {
  #earlier = { handled: 0, failed: 0 };
  #totals = { handled: 0, failed: 0 };
  #failures: FlushResult['failures'] = [];

  startConnection(): void {
    this.#earlier = this.#totals;
  }

  add({ handled, failed, failures }: Flushed): void {
    const earlier = this.#earlier;
    this.#totals = { handled: earlier.handled + Number(handled), failed: earlier.failed + Number(failed) };
    for (const { position, code, message } of failures.slice(0, MOST_FAILURES - this.#failures.length)) {
      this.#failures.push({ position: earlier.handled + earlier.failed + Number(position), code, message });
    }
  }

  take(): FlushResult {
    return { ...this.#totals, failures: this.#failures.splice(0) };
  }
}
