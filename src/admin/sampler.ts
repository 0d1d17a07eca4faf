import { isThenable } from '../dispatch/running.js';
import { emptyHistogram, observe } from './histogram.js';

type AnyHandler = (first: unknown, second: unknown, third: unknown) => unknown;

const SAMPLES_PER_STRIDE = 256;
const LONGEST_STRIDE = 1024;

/**
 * Times one type's handler. Two readings of the clock would cost as much as the rest of a message, so each call is
 * timed with a chance of 1 in `stride`, and then counts `stride` times. The stride starts each second at 1, and doubles
 * every 256 samples: a quiet type is timed in full, and a busy one pays a decrement for most calls. The gaps are random
 * because a fixed one could fall in step with a sender whose every nth message is the slow one.
 */
export class Sampler {
  readonly histogram = emptyHistogram();
  #skip = 0;
  #stride = 1;
  #samples = 0;

  wrap<F extends AnyHandler>(handler: F): F {
    const wrapped: AnyHandler = (first, second, third) =>
      --this.#skip >= 0 ? handler(first, second, third) : this.#time(handler, first, second, third);
    return wrapped as F;
  }

  /** Call it once a second. */
  restart(): void {
    this.#stride = 1;
    this.#samples = 0;
    this.#skip = 0;
  }

  #time(handler: AnyHandler, first: unknown, second: unknown, third: unknown): unknown {
    const weight = this.#stride;
    if (++this.#samples % SAMPLES_PER_STRIDE === 0) this.#stride = Math.min(weight * 2, LONGEST_STRIDE);
    // A geometric gap has no memory, so `restart` can cut one short without bias.
    this.#skip = this.#stride === 1 ? 0 : (Math.log(1 - Math.random()) / Math.log(1 - 1 / this.#stride)) | 0;

    const record = (): void => observe(this.histogram, (performance.now() - start) / 1000, weight);
    const start = performance.now();
    let promise: Promise<unknown> | undefined;
    try {
      const result = handler(first, second, third);
      if (!isThenable(result)) return result;
      // The promise is returned in the result's place: a query builder runs its query each time `then` is called.
      promise = Promise.resolve(result);
      promise.then(record, record);
      return promise;
    } finally {
      if (promise === undefined) record();
    }
  }
}
