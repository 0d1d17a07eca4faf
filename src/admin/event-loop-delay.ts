import { emptyHistogram, type Histogram, observe } from './histogram.js';
import { type EventLoopBlock, MOST_INCIDENTS } from './snapshot.js';

const TICK_MS = 50;
/** A percentile hides one long delay among many short ones, so each delay of this much is also listed. */
const BLOCK_MS = 500;

/** Measures how late a timer fires. Node's own monitor gives percentiles, which cannot be summed over processes. */
export class EventLoopDelay {
  readonly #delay = emptyHistogram();
  readonly #onSecond: () => void;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #blocks: EventLoopBlock[] = [];
  #blockedSeconds = 0;
  #lastTick = performance.now();
  #lastSecond = this.#lastTick;

  constructor(onSecond: () => void) {
    this.#onSecond = onSecond;
  }

  read(): { eventLoopDelay: Histogram; blocks: EventLoopBlock[]; blockedSeconds: number } {
    const eventLoopDelay = { counts: [...this.#delay.counts], sum: this.#delay.sum };
    return { eventLoopDelay, blocks: this.#blocks, blockedSeconds: this.#blockedSeconds };
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #tick(): void {
    const now = performance.now();
    const ms = Math.max(0, now - this.#lastTick - TICK_MS);
    this.#lastTick = now;
    observe(this.#delay, ms / 1000, 1);
    if (ms >= BLOCK_MS) {
      this.#blockedSeconds += ms / 1000;
      this.#blocks = [{ time: Date.now(), ms: Math.round(ms), worker: null }, ...this.#blocks].slice(0, MOST_INCIDENTS);
    }
    if (now - this.#lastSecond < 1000) return;
    this.#lastSecond = now;
    this.#onSecond();
  }
}
