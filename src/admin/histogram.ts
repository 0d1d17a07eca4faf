/** Observations by bucket. `counts[i]` is for `BOUNDS[i]` alone, not cumulative, and the last is for all that is longer. */
export interface Histogram {
  counts: number[];
  /** In seconds. */
  sum: number;
}

/** Each bucket's upper bound, in seconds. */
export const BOUNDS: readonly number[] = [
  1e-6, 2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
  1, 2.5, 5, 10, 30,
];

export function emptyHistogram(): Histogram {
  return { counts: new Array(BOUNDS.length + 1).fill(0), sum: 0 };
}

/** Records one observation that stands for `weight` of them. */
export function observe(histogram: Histogram, seconds: number, weight: number): void {
  let index = 0;
  while (index < BOUNDS.length && seconds > BOUNDS[index]) index++;
  histogram.counts[index] += weight;
  histogram.sum += seconds * weight;
}

export function sumHistograms(histograms: readonly Histogram[]): Histogram {
  const total = emptyHistogram();
  for (const { counts, sum } of histograms) {
    for (const [index, count] of counts.entries()) total.counts[index] += count;
    total.sum += sum;
  }
  return total;
}
