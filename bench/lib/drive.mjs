// The loops that every Node peer shares, so that only the library under them differs.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { cpuSeconds } from './child.mjs';

/** The verbs of a client whose `call(sequence)` resolves to the number in the answer. */
export function callerVerbs(call) {
  let count = 0;
  async function checkedCall() {
    const sequence = ++count;
    if ((await call(sequence)) !== sequence) throw new Error(`request ${sequence} got another's answer`);
  }
  return {
    async flood({ ms }) {
      const end = performance.now() + ms;
      const lane = async () => {
        while (performance.now() < end) await checkedCall();
      };
      await Promise.all(Array.from({ length: 64 }, lane));
      return { count, weight: 0 };
    },
    async time({ ms }) {
      const times = [];
      for (let start = performance.now(), end = start + ms; start < end; start = performance.now()) {
        await checkedCall();
        times.push((performance.now() - start) * 1000);
      }
      times.sort((a, b) => a - b);
      const at = (share) => times[Math.floor(times.length * share)];
      return { count, weight: 0, median: at(0.5), p99: at(0.99) };
    },
  };
}

/** The verb of a client whose `open(count)` gives a stream of that many answers, numbered from 1. */
export function readerVerbs(open) {
  let count = 0;
  return {
    async flood({ ms }) {
      for (const end = performance.now() + ms; performance.now() < end; ) {
        const first = count;
        for await (const { sequence } of open(5000)) {
          if (sequence !== ++count - first) throw new Error(`result ${count - first} is out of order`);
        }
      }
      return { count, weight: 0 };
    },
  };
}

/** The verb of a process that calls `step` for a while; `step` resolves to how many messages it sent. */
export function repeatVerb(step) {
  let total = 0;
  return async ({ ms }) => {
    const [before, start] = [total, cpuSeconds()];
    for (const end = performance.now() + ms; performance.now() < end; await nextTurn()) total += await step();
    return { count: total, weight: 0, rate: (total - before) / (cpuSeconds() - start) };
  };
}
