import { clock } from '#platform';
import type { Timer } from '../platform/types.js';

/** A token bucket that holds one second's worth. The clock is read for each read and when it is empty, not for each frame. */
export class RateLimit {
  readonly #perSecond: number;
  readonly #onRefilled: () => void;
  #tokens: number;
  #filledAt = clock.now();
  #timer: Timer | undefined = undefined;

  constructor(perSecond: number, onRefilled: () => void) {
    this.#perSecond = this.#tokens = perSecond;
    this.#onRefilled = onRefilled;
  }

  get isWaiting(): boolean {
    return this.#timer !== undefined;
  }

  /** If there is none, `onRefilled` is called once there is. */
  hasToken(): boolean {
    return this.#tokens >= 1 || this.#wait();
  }

  spend(): void {
    this.#tokens--;
  }

  refill(): void {
    const now = clock.now();
    this.#tokens = Math.min(this.#perSecond, this.#tokens + ((now - this.#filledAt) * this.#perSecond) / 1000);
    this.#filledAt = now;
  }

  stop(): void {
    clock.clearTimer(this.#timer);
    this.#timer = undefined;
  }

  #wait(): boolean {
    if (this.#timer !== undefined) return false;
    this.refill();
    if (this.#tokens >= 1) return true;
    const wake = (): void => {
      this.#timer = undefined;
      this.#onRefilled();
    };
    this.#timer = clock.setTimer(wake, Math.ceil(((1 - this.#tokens) * 1000) / this.#perSecond));
    return false;
  }
}
