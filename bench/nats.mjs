// A gateway beside the NATS client publishing the same payloads directly. docs/nats.md explains the method.
import { once } from 'node:events';
import net from 'node:net';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { createServer } from 'tagwire';
import { connectGateway } from 'tagwire/nats';
import { ZombieSighting } from 'tagwire/zombie';
import { startNats } from '../test/nats/nats-server.mjs';

const USAGE = 'Usage: node bench/nats.mjs [--rounds 7] [--messages 20000] [--json]';
/** How many publishes the client keeps unanswered: a gateway's batch. */
const WINDOW = 1000;
const KEYS = 1000;

function readArguments() {
  const options = { rounds: { type: 'string' }, messages: { type: 'string' }, json: { type: 'boolean' } };
  try {
    const { rounds = '7', messages = '20000', json } = parseArgs({ options }).values;
    if (![rounds, messages].every((text) => /^[1-9]\d*$/.test(text))) throw new Error('a count must be above 0');
    return { rounds: Number(rounds), messages: Number(messages), json };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    return process.exit(2);
  }
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

function frameOf(payload) {
  const header = Buffer.alloc(8);
  header.writeUInt32BE(payload.length);
  header.writeUInt32BE(ZombieSighting.id, 4);
  return Buffer.concat([header, payload]);
}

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
    Buffer.concat(payloads.filter((_payload, at) => at % connections === index).map(frameOf)),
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
  const rates = entries.map(() => []);
  // Round 0 warms up. Each round starts one entry further on.
  for (let round = 0; round <= rounds; round++) {
    for (const step of entries.keys()) {
      const index = (round + step) % entries.length;
      const { name, count, run } = entries[index];
      const start = performance.now();
      await run();
      if (round > 0) rates[index].push((count * 1000) / (performance.now() - start));
      const { purged } = await manager.streams.purge('tagwire');
      if (purged !== count) throw new Error(`${name} stored ${purged} of ${count} messages`);
    }
  }
  const { version } = nats.info;
  await Promise.all([nats.close(), ...entries.map(({ close }) => close())]);
  const rows = entries.map(({ name }, index) => ({
    name,
    messagesPerSecond: Math.round(median(rates[index])),
    ratio: Number(median(rates[index].map((rate, round) => rate / rates[0][round])).toFixed(2)),
  }));
  const machine = `${cpus().length} x ${cpus()[0]?.model}, Node ${process.versions.node}, nats-server ${version}`;
  return { machine, rounds, messages, payloadBytes: payloads[0].length, rows };
}

const settings = readArguments();
const server = await startNats().catch((error) => {
  console.error(`this benchmark needs nats-server on the PATH: ${error.message}`);
  process.exit(1);
});
const result = await measure(server.url, settings).finally(() => server.remove());
if (settings.json) console.log(JSON.stringify(result));
else {
  console.log(`${result.machine}; medians of ${result.rounds} rounds\n`);
  console.log('| Publisher | Stored a second | Ratio |\n|---|---:|---:|');
  for (const { name, messagesPerSecond, ratio } of result.rows) {
    console.log(`| ${name} | ${messagesPerSecond.toLocaleString('en')} | ${ratio.toFixed(2)} |`);
  }
}
