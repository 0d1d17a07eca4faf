// The server keeps only totals, so that a viewer costs it nothing; rates and percentiles come from their differences.

/** A percentile of what a histogram has gained, interpolated in its bucket as Prometheus does. Null if it gained nothing. */
export function percentile(fraction, bounds, now, before) {
  const counts = now.counts.map((count, index) => Math.max(0, count - (before?.counts[index] ?? 0)));
  let rank = fraction * counts.reduce((total, count) => total + count, 0);
  if (rank === 0) return null;
  for (const [index, bound] of bounds.entries()) {
    const lower = bounds[index - 1] ?? 0;
    if (rank <= counts[index]) return lower + ((bound - lower) * rank) / counts[index];
    rank -= counts[index];
  }
  return bounds.at(-1);
}

export const totalCloses = (stats) => Object.values(stats.closes).reduce((total, count) => total + count, 0);

/** Keeps the last few answers of /stats, and says what happened between them. */
export class Rates {
  #recent = [];

  /** Rates are since the last answer. Percentiles are over five, so that a quiet type has one. */
  next(stats) {
    const last = this.#recent.at(-1);
    if (last && (last.startTime !== stats.startTime || stats.time <= last.time)) this.forget();
    const [oldest, previous] = [this.#recent[0], this.#recent.at(-1)];
    this.#recent = [...this.#recent.slice(-4), stats];

    const rate = (now, before = 0) =>
      previous ? (Math.max(0, now - before) * 1000) / (stats.time - previous.time) : null;
    const at = (fraction, now, before) => (oldest ? percentile(fraction, stats.bucketSeconds, now, before) : null);
    const types = Object.entries(stats.types).map(([name, type]) => {
      const [before, since] = [previous?.types[name], oldest?.types[name]?.handlerTime];
      return {
        ...type,
        name,
        receivedRate: rate(type.received, before?.received),
        handledRate: rate(type.handled, before?.handled),
        failedRate: rate(type.failed, before?.failed),
        median: at(0.5, type.handlerTime, since),
        p99: at(0.99, type.handlerTime, since),
      };
    });
    return {
      types,
      received: rate(stats.received, previous?.received),
      failed: rate(stats.failed, previous?.failed),
      bytes: rate(stats.bytes, previous?.bytes),
      closes: rate(totalCloses(stats), previous && totalCloses(previous)),
      cpu: rate(stats.cpuSeconds, previous?.cpuSeconds),
      delay: at(0.99, stats.eventLoopDelay, oldest?.eventLoopDelay),
    };
  }

  forget() {
    this.#recent = [];
  }
}
