// Sends CPU-heavy work to a pool of threads, so that the event loop stays free for every other connection.
import { availableParallelism } from 'node:os';
import { Piscina } from 'piscina';
import { createServer } from 'tagwire';
import { CountPrimes } from './gen/index.js';

export function createPrimeServer({ threads = availableParallelism(), timeoutMs = 10_000 } = {}) {
  const pool = new Piscina<number, number>({
    filename: new URL('count-primes.mjs', import.meta.url).href,
    minThreads: threads,
    maxThreads: threads,
  });

  const server = createServer();
  server.handle(
    CountPrimes,
    // At the timeout the signal aborts, and piscina ends that thread: unlike a handler, a thread can be stopped.
    async ({ below }, _connection, { signal }) => ({ count: await pool.run(below, { signal }) }),
    // With a task for each thread, work waits in the type's bounded channel, and a full channel pauses the senders.
    // 'none' lets one connection use every thread.
    { concurrency: threads, ordering: 'none', timeoutMs },
  );

  async function stop(): Promise<void> {
    await server.shutdown();
    await pool.destroy();
  }
  return { server, stop };
}
