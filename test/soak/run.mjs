// `npm run soak -- --seconds 600 --seed 1`: well-behaved and faulty peers against a fleet of two servers that keep restarting.
// All of it runs in this process, on loopback, so a leak in the client shows as well as one in the server.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { getHeapCodeStatistics } from 'node:v8';
import { Balancer } from './balancer.mjs';
import { runDevice } from './devices.mjs';
import { FAULTS, misbehave } from './faults.mjs';
import { Hub, takeTurns } from './fleet.mjs';
import { pem } from './messages.mjs';
import { createRandom } from './random.mjs';
import { sendNumbers } from './senders.mjs';
import { Service } from './service.mjs';

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '60' },
    seed: { type: 'string', default: '1' },
    clients: { type: 'string', default: '200' },
  },
});
const [seconds, seed, clients] = ['seconds', 'seed', 'clients'].map((name) => {
  assert(/^[1-9]\d*$/.test(values[name]), `--${name} must be a whole number above 0`);
  return Number(values[name]);
});
const HEARTBEAT = { intervalMs: 200, timeoutMs: 1000 };
const MOST_HEAP_GROWTH = 4 * 1024 * 1024;

const sumOf = (counts) => counts.reduce((sum, count) => sum + count, 0);

async function soak(ms) {
  const random = createRandom(seed);
  const reached = new Map();
  const hub = new Hub();
  const services = [0, 1].map(() => new Service(createRandom(random.below(2 ** 30)), reached, hub));
  const listeners = await Promise.all(services.map((service) => service.start()));
  const [ports, tlsPorts, devicePorts] = ['plain', 'tls', 'devices'].map((name) => listeners.map((each) => each[name]));
  const [balancer, noise] = [new Balancer(), new Balancer()];
  const noisy = await noise.start(devicePorts, createRandom(random.below(2 ** 30)), true);
  const balanced = await balancer.start(ports, createRandom(random.below(2 ** 30)));
  const silent = { healthy: 0, balanced: 0 };
  const end = performance.now() + ms;
  const running = () => performance.now() < end;
  const faults = Object.fromEntries(Object.keys(FAULTS).map((name) => [name, 0]));
  const times = (count, task) =>
    Array.from({ length: count }, (_, index) => task(index, createRandom(random.below(2 ** 30))));

  async function restartNowAndThen() {
    const pause = () => delay(Math.min(ms / 4, 1000 + random.below(9000)));
    for (await pause(); running(); await pause()) {
      for (const service of services) await service.restart(random.pick([0, 50, 2000]), random.pick([0, 300]));
    }
  }
  async function silenceNowAndThen() {
    for (await delay(300); running(); await delay(300)) balancer.silenceOne(random);
  }
  /** Half of them go straight to a server, over a link that is busy but never silent; half of those with TLS. */
  function send(index, own) {
    const tls = index % 4 === 1 && { ca: pem('ca.pem') };
    const [kind, port] = index % 2 === 0 ? ['balanced', balanced] : ['healthy', own.pick(tls ? tlsPorts : ports)];
    const onSilent = () => silent[kind]++;
    return sendNumbers(`sender ${index}`, { port, tls, running, reached, random: own, heartbeat: HEARTBEAT, onSilent });
  }
  const few = Math.ceil(clients / 20);
  const [confirmed, answered, replaced] = await Promise.all([
    Promise.all(times(clients, send)),
    Promise.all(times(few, (index, own) => runDevice(`device ${index}`, { port: noisy, running, random: own }))),
    Promise.all(times(few, (index, own) => takeTurns(`rival ${index}`, { ports, services, running, random: own }))),
    Promise.all(
      times(Math.ceil(clients / 10), (index, own) =>
        misbehave({ port: ports[index % 2], running, faults, random: own }),
      ),
    ),
    restartNowAndThen(),
    silenceNowAndThen(),
  ]);
  for (const service of services) await service.stop(2000);
  await balancer.stop();
  await noise.stop();
  assert.equal(silent.healthy, 0, 'a healthy link was dropped as silent');
  return {
    confirmed: sumOf(confirmed),
    answeredInNoise: sumOf(answered),
    replaced: sumOf(replaced),
    faults,
    silenced: balancer.silenced,
    redialled: silent.balanced,
    servers: services.map((service) => service.summary()),
  };
}

/** V8 goes on compiling for minutes, and keeps some megabytes of code in the heap, which are no leak. */
function dataBytes() {
  const code = getHeapCodeStatistics();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers - code.code_and_metadata_size - code.bytecode_and_metadata_size;
}

/** What the process holds, once closing sockets have had time to go. */
async function resources(settled = () => true) {
  for (let tries = 0; ; tries++) {
    await delay(50);
    globalThis.gc();
    const now = {
      descriptors: process.platform === 'win32' ? 0 : readdirSync('/dev/fd').length,
      active: process.getActiveResourcesInfo().sort().join(),
      heap: dataBytes(),
    };
    if (settled(now) || tries === 100) return now;
  }
}

// A first short run loads and compiles everything, so that the starting level includes it.
await soak(1000);
const before = await resources(({ active }) => !/Timeout|TCP/.test(active));
const result = await soak(seconds * 1000);
const isBack = (now) => now.active === before.active && now.heap - before.heap < MOST_HEAP_GROWTH;
const after = await resources(isBack);
console.log(JSON.stringify({ seconds, seed, clients, ...result, before, after }, undefined, 2));
assert(result.confirmed > 0, 'nothing was confirmed');
assert.equal(after.descriptors, before.descriptors, 'descriptors leaked');
assert.equal(after.active, before.active, 'timers or sockets leaked');
assert(isBack(after), 'the heap grew');
