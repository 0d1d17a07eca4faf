// tagwire on several workers, for connections.mjs.
import { execFileSync } from 'node:child_process';
import nodeCluster from 'node:cluster';
import { createServer } from 'tagwire';
import { startCluster } from 'tagwire/cluster';
import { ZombieSighting } from 'tagwire/zombie';
import { obey, settings } from '../lib/child.mjs';

async function start() {
  const server = createServer().handle(ZombieSighting, () => {});
  await server.listen({ port: 0 });
  return server;
}

/** The resident bytes of the primary and its workers. Pages that they share are counted in each. */
function memory() {
  const pids = [process.pid, ...Object.values(nodeCluster.workers).map((worker) => worker.process.pid)];
  const sizes = execFileSync('ps', ['-o', 'rss=', '-p', pids.join()], { encoding: 'utf8' }).match(/\d+/g);
  return { rss: sizes.reduce((sum, kib) => sum + kib * 1024, 0) };
}

const cluster = await startCluster(start, { workers: settings.workers });
if (cluster.isPrimary) {
  await obey(
    { port: cluster.port, decodes: false },
    {
      memory,
      connected: async () => ({ count: (await cluster.stats()).connections }),
      report: async () => ({ count: (await cluster.stats()).handled }),
      shutdown: () => cluster.shutdown({ timeoutMs: 60_000 }),
    },
  );
}
