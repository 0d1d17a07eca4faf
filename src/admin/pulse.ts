import { emptyHistogram, type Histogram, observe } from './histogram.js';
import { type Block, MOST_INCIDENTS } from './snapshot.js';

const PULSE_MS = 50;
/** A percentile hides one long delay among many short ones, so each delay of this much is also listed. */
const BLOCK_MS = 500;

/** Node's own delay monitor gives percentiles, which cannot be summed over processes; a timer's lateness can. */
export class Pulse {
  readonly #delay = emptyHistogram();
  readonly #onSecond: () => void;
  readonly #timer = setInterval(() => this.#beat(), PULSE_MS).unref();
  #blocks: Block[] = [];
  #blockedSeconds = 0;
  #lastBeat = performance.now();
  #lastSecond = this.#lastBeat;

  constructor(onSecond: () => void) {
    this.#onSecond = onSecond;
  }

  read(): { eventLoopDelay: Histogram; blocks: Block[]; blockedSeconds: number } {
    const eventLoopDelay = { counts: [...this.#delay.counts], sum: this.#delay.sum };
    return { eventLoopDelay, blocks: this.#blocks, blockedSeconds: this.#blockedSeconds };
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #beat(): void {
    const now = performance.now();
    const ms = Math.max(0, now - this.#lastBeat - PULSE_MS);
    this.#lastBeat = now;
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
