// `npm run soak -- --seconds 600 --seed 1`: well-behaved and faulty peers against a server that keeps restarting.
// All of it runs in this process, on loopback, so a leak in the client shows as well as one in the server.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { FAULTS, misbehave } from './faults.mjs';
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
const MOST_HEAP_GROWTH = 4 * 1024 * 1024;

async function soak(ms) {
  const random = createRandom(seed);
  const service = new Service(createRandom(random.below(2 ** 30)));
  const port = await service.start();
  const end = performance.now() + ms;
  const running = () => performance.now() < end;
  const faults = Object.fromEntries(Object.keys(FAULTS).map((name) => [name, 0]));
  const times = (count, task) =>
    Array.from({ length: count }, (_, index) => task(index, createRandom(random.below(2 ** 30))));

  async function restartNowAndThen() {
    const pause = () => delay(Math.min(ms / 4, 1000 + random.below(9000)));
    for (await pause(); running(); await pause()) await service.restart(random.pick([0, 50, 2000]));
  }
  const [confirmed] = await Promise.all([
    Promise.all(
      times(clients, (index, own) => sendNumbers(`sender ${index}`, { port, running, service, random: own })),
    ),
    Promise.all(times(Math.ceil(clients / 10), (_, own) => misbehave({ port, running, faults, random: own }))),
    restartNowAndThen(),
  ]);
  await service.stop(2000);
  return { confirmed: confirmed.reduce((sum, count) => sum + count, 0), faults, ...service.summary() };
}

/** What the process holds, once closing sockets have had time to go. */
async function resources(settled = () => true) {
  for (let tries = 0; ; tries++) {
    await delay(50);
    globalThis.gc();
    const now = {
      descriptors: process.platform === 'win32' ? 0 : readdirSync('/dev/fd').length,
      active: process.getActiveResourcesInfo().sort().join(),
      heap: process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers,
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
