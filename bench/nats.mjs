// A gateway beside the NATS client publishing the same payloads directly. docs/nats.md explains the method.
import { once } from 'node:events';
import net from 'node:net';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { createServer } from 'tagwire';
import { connectGateway } from 'tagwire/nats';
import { ZombieSighting } from 'tagwire/zombie';
import { compare, frameOf, machineOf, printTable, readCounts, withNats } from './lib/rounds.mjs';

/** How many publishes the client keeps unanswered: a gateway's batch. */
const WINDOW = 1000;
const KEYS = 1000;

/** Each entry is `{ name, count, run, close }`, and `run` resolves once `count` payloads are stored. */
function direct(manager, payloads) {
  const jetstream = manager.jetstream();
  let id = 0;
  async function run() {
    let next = 0;
    const publisher = async () => {
      while (next < payloads.length) {
        await jetstream.publish('tagwire.v1.msg.0.kotancode.ZombieSighting', payloads[next++], { msgID: `${++id}` });
      }
    };
    await Promise.all(Array.from({ length: WINDOW }, publisher));
  }
  return { name: 'NATS client', count: payloads.length, run, close() {} };
}

async function gateway(name, url, payloads, connections, ordering) {
  const server = createServer();
  const made = (await connectGateway(server, { url })).forward(ZombieSighting, { ordering });
  const { port } = await server.listen({ port: 0 });
  const shares = Array.from({ length: connections }, (_, index) =>
    Buffer.concat(
      payloads
        .filter((_payload, at) => at % connections === index)
        .map((payload) => frameOf(ZombieSighting.id, payload)),
    ),
  );
  // The server ends a half-closed connection once its last message is stored.
  const send = (bytes) => once(net.connect({ port, host: '127.0.0.1' }).end(bytes).resume(), 'close');
  return { name, count: payloads.length, run: () => Promise.all(shares.map(send)), close: () => made.shutdown() };
}

async function measure(url, { rounds, messages }) {
  const payloads = Array.from({ length: messages }, (_, index) =>
    ZombieSighting.encode({
      name: `Zombie ${index % KEYS}`,
      longitude: 41.2,
      latitude: -73.1,
      zombieType: 1,
      description: 'Shambling',
    }),
  );
  const nats = await connect({ servers: url, noAsyncTraces: true });
  const manager = await jetstreamManager(nats, { timeout: 60_000 });
  const entries = [
    direct(manager, payloads),
    await gateway('gateway, 1 connection', url, payloads, 1, 'connection'),
    await gateway('gateway, 100 connections', url, payloads, 100, 'connection'),
    await gateway(`gateway, ${KEYS} keys`, url, payloads, 1, (sighting) => sighting.name),
    await gateway('gateway, 1 key', url, payloads.slice(0, Math.ceil(messages / 20)), 1, () => 'key'),
  ];
  async function check({ name, count }) {
    const { purged } = await manager.streams.purge('tagwire');
    if (purged !== count) throw new Error(`${name} stored ${purged} of ${count} messages`);
  }
  const rows = await compare(
    entries.map((entry) => ({ ...entry, after: () => check(entry) })),
    rounds,
  );
  const machine = machineOf(nats);
  await Promise.all([nats.close(), ...entries.map(({ close }) => close())]);
  return { machine, rounds, messages, payloadBytes: payloads[0].length, rows };
}

const settings = readCounts('bench/nats.mjs', { rounds: 7, messages: 20_000 });
const result = await withNats({}, (url) => measure(url, settings));
if (settings.json) console.log(JSON.stringify(result));
else {
  console.log(`${result.machine}; medians of ${result.rounds} rounds`);
  printTable('Publisher', 'Stored a second', result.rows);
}
