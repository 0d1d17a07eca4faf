import { createHistogram } from 'node:perf_hooks';
import type { Paint } from '../../output/terminal.js';

const PERCENTILES = { p50: 50, p90: 90, p99: 99, p999: 99.9 };
const BAR_WIDTH = 40;
/** The bars' upper bounds in milliseconds: 0.01, 0.02, 0.05, 0.1 and so on. */
const BOUNDS = Array.from({ length: 27 }, (_, index) => ([1, 2, 5][index % 3] * 10 ** Math.floor(index / 3)) / 100);

export function showMs(ms: number): string {
  const round = (value: number): number => Number(value.toPrecision(3));
  return ms < 1 ? `${round(ms * 1000)} µs` : ms < 1000 ? `${round(ms)} ms` : `${round(ms / 1000)} s`;
}

/** Times to three significant digits, in constant memory. */
export class Latencies {
  readonly #microseconds = createHistogram();
  readonly #bars = BOUNDS.map(() => 0);

  record(ms: number): void {
    this.#microseconds.record(Math.max(1, Math.round(ms * 1000)));
    this.#bars[BOUNDS.findIndex((bound, index) => ms <= bound || index === BOUNDS.length - 1)]++;
  }

  /** In milliseconds; nothing if none was recorded. */
  summary(): Record<string, number> | undefined {
    const all = this.#microseconds;
    if (all.count === 0) return undefined;
    const percentiles = Object.entries(PERCENTILES).map(([name, rank]) => [name, all.percentile(rank) / 1000]);
    return {
      min: all.min / 1000,
      mean: Math.round(all.mean) / 1000,
      ...Object.fromEntries(percentiles),
      max: all.max / 1000,
    };
  }

  draw(paint: Paint): string[] {
    const bars = this.#bars;
    const [first, last] = [bars.findIndex(Boolean), bars.findLastIndex(Boolean)];
    return bars.slice(first, last + 1).map((amount, index) => {
      const width = Math.ceil((amount / Math.max(...bars)) * BAR_WIDTH);
      const share = `${((100 * amount) / this.#microseconds.count).toFixed(1)}%`;
      const label = `≤ ${showMs(BOUNDS[first + index])}`;
      return `${label.padStart(10)} ${share.padStart(6)} ${paint('cyan', '█'.repeat(width))}`;
    });
  }
}
