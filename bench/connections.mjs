// `node bench/connections.mjs [COUNT]`: holds 100,000 loopback connections on a cluster, hears a frame from each, and
// reports the memory. It needs a build (`npm run build`), and a system where all of 127.0.0.0/8 is loopback.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { startActor } from './lib/actor.mjs';
import { node } from './lib/peers.mjs';
import { hardware } from './lib/report.mjs';
import { settle } from './lib/trials.mjs';
import { writeSchemas } from './lib/workloads.mjs';

const TARGET_GIB = 1.6;
/** The primary holds a descriptor for each connection that it has yet to hand over, so they are opened in steps. */
const STEP = 1000;
const MOST_PROCESSES = 32;

const total = Number(process.argv[2] ?? 100_000);
const descriptors = Number(execSync('ulimit -n', { encoding: 'utf8' })) || Infinity;
// Each load process has a source address of its own, and stays below the ephemeral ports.
const processes = Math.ceil(total / Math.min(descriptors * 0.9, 18_000));
if (!Number.isInteger(total) || total < 1 || processes > MOST_PROCESSES) {
  console.error(`Give a number of connections that ${MOST_PROCESSES} processes can hold; ulimit -n is ${descriptors}.`);
  process.exit(2);
}

/** What the kernel has allocated for its own objects, on the whole machine. */
function kernelBytes() {
  return existsSync('/proc/meminfo') ? /^Slab: +(\d+)/m.exec(readFileSync('/proc/meminfo', 'utf8'))[1] * 1024 : NaN;
}

async function timed(what, work) {
  const start = performance.now();
  const result = await work();
  console.log(`${what} in ${((performance.now() - start) / 1000).toFixed(1)} s`);
  return result;
}

async function connectAll(server, loads) {
  for (let open = 0, turn = 0; open < total; turn++) {
    const connections = Math.min(STEP, total - open);
    await loads[turn % loads.length].ask('open', { connections });
    open += connections;
    await settle(server, { count: open }, 'connected');
  }
}

writeSchemas();
console.log(`${hardware()}; Node ${process.versions.node}; ${processes} workers`);
const server = await startActor('the cluster', node('peers/cluster.mjs', { workers: processes }));
const loads = [];
for (let index = 0; index < processes; index++) {
  const settings = { workload: 'sightings', port: server.port, localAddress: `127.0.0.${2 + index}` };
  loads.push(await startActor('the load', node('lib/load.mjs', settings)));
}

const before = { ...(await server.ask('memory')), kernel: kernelBytes() };
await timed(`opened ${total} connections`, () => connectAll(server, loads));
await timed('handled a frame from each', async () => {
  await Promise.all(loads.map((load) => load.ask('sweep')));
  await settle(server, { count: total });
});
await settle(server, { count: total }, 'connected');
const after = { ...(await server.ask('memory')), kernel: kernelBytes() };
const { abandoned, lostWorkers } = await timed('shut down', () => server.ask('shutdown'));
for (const actor of [...loads, server]) await actor.stop();

const mib = (bytes) => `${Math.round(bytes / 2 ** 20)} MiB`;
const each = (name) => `${((after[name] - before[name]) / total / 1024).toFixed(1)} KiB a connection`;
const met = after.rss < TARGET_GIB * 2 ** 30;
console.log(`resident, primary and workers: ${mib(before.rss)} empty, ${mib(after.rss)} full; ${each('rss')}`);
if (before.kernel) console.log(`kernel, for both ends together: ${each('kernel')}`);
console.log(`target, under ${TARGET_GIB} GiB: ${met ? 'met' : 'missed'}`);
if (abandoned + lostWorkers > 0)
  console.log(`shutdown abandoned ${abandoned} messages and lost ${lostWorkers} workers`);
process.exitCode = met && abandoned + lostWorkers === 0 ? 0 : 1;
