// A cluster of one worker, which prints whether its server's fleet is the one that its function was given.
import { createServer } from 'tagwire';
import { fleetOf, startCluster } from 'tagwire/cluster';

async function start(_worker, fleet) {
  const server = createServer();
  console.log(fleetOf(server) === fleet);
  await server.listen({ port: 0 });
  return server;
}

const cluster = await startCluster(start, { workers: 1 });
if (cluster.isPrimary) await cluster.shutdown();
