import { Line } from '../channel/line.js';
import type { Withdraw } from '../channel/wait.js';

/** What a connection may always hold, whatever the others do. */
export const ALLOWANCE = 64 * 1024;

/** The bytes that are read and unfinished, over all connections. */
export class ByteBudget {
  used = 0;
  readonly #most: number;
  readonly #waiters = new Line<{ size: number; granted(): void }>();
  #scheduled = false;

  constructor(most: number) {
    this.#most = most;
  }

  /** Whether connections may go past their allowance. Not while a large frame waits, or it would never get room. */
  get hasRoom(): boolean {
    return this.used < this.#most && this.#waiters.size === 0;
  }

  tryReserve(size: number): boolean {
    if (this.#waiters.size > 0 || !this.#fits(size)) return false;
    this.used += size;
    return true;
  }

  /** Reserves `size` bytes once they fit, first come first served. */
  enlist(size: number, granted: () => void): Withdraw {
    const place = this.#waiters.join({ size, granted });
    return () => {
      this.#waiters.leave(place);
      this.release(0);
    };
  }

  release(size: number): void {
    this.used -= size;
    if (this.#waiters.size === 0 || this.#scheduled) return;
    // Later, because this may be the middle of a handler, or of turning a reservation into a message's charge.
    this.#scheduled = true;
    setImmediate(() => this.#grant());
  }

  /** A frame of more than half the budget goes in once the other half is free, so even one past the budget gets in. */
  #fits(size: number): boolean {
    return this.used + Math.min(size, this.#most / 2) <= this.#most && this.used < this.#most;
  }

  #grant(): void {
    this.#scheduled = false;
    for (let first = this.#waiters.first; first && this.#fits(first.value.size); first = this.#waiters.first) {
      this.#waiters.leave(first);
      this.used += first.value.size;
      first.value.granted();
    }
  }
}
