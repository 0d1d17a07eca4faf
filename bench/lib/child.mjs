// A Node child's end of the conversation that actor.mjs describes.
import { createInterface } from 'node:readline';

/** What the runner passed as the only argument. */
export const settings = JSON.parse(process.argv[2] ?? '{}');

/** What this process has handled. `last` keeps each message alive, so that no decoding can be optimised away. */
export const totals = { count: 0, weight: 0, last: undefined, context: undefined };

/**
 * Below 8 MiB of heap, V8 never starts a full collection for the buffers that reads leave behind. No real program is
 * that small, and these would fall on either side of the line by chance.
 */
export const ballast = new Array(2 ** 20).fill(0.5);

/** The work that every Node server does with a message, and with the `seq` of its wrapper if it has one. */
export const handlerFor = (weigh) => (message, seq) => {
  totals.count++;
  totals.weight += weigh(message) + (seq ?? 0);
  totals.last = message;
};

export function cpuSeconds() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

const COMMON = {
  report: () => ({ count: totals.count, weight: totals.weight, cpu: cpuSeconds() }),
  async memory() {
    // Freed pages go back to the system in the background.
    for (let pass = 0; pass < 3; pass++) {
      globalThis.gc?.();
      await new Promise((resolve) => setTimeout(resolve, 50));
    }
    return { rss: process.memoryUsage.rss(), peak: process.resourceUsage().maxRSS * 1024 };
  },
};

/** Says `ready`, then runs the runner's verbs until it leaves. */
export async function obey(ready, verbs = {}) {
  console.log(JSON.stringify(ready));
  for await (const line of createInterface({ input: process.stdin })) {
    const { verb, ...details } = JSON.parse(line);
    console.log(JSON.stringify((await (verbs[verb] ?? COMMON[verb])(details)) ?? {}));
  }
  process.exit(0);
}
