// The fleet's server, until Ctrl-C. Devices connect to --port, and operators to --operator-port.
//   npx tsx examples/fleet/serve.ts                          one process
//   npx tsx examples/fleet/serve.ts --workers 2              several, on one machine
//   npx tsx examples/fleet/serve.ts --nats URL               a gateway; run any number, each on its own ports
//   npx tsx examples/fleet/serve.ts --nats URL --store       a NATS worker, which stores the gateways' positions
import { parseArgs } from 'node:util';
import { startCluster } from 'tagwire/cluster';
import { connectGateway, connectWorker, type Gateway } from 'tagwire/nats';
import { createFleet, type FleetOptions, rowOf } from './fleet.js';
import { Position } from './gen/index.js';
import { openStore } from './store.js';

const { values } = parseArgs({
  options: {
    port: { type: 'string', default: '9999' },
    'operator-port': { type: 'string', default: '9998' },
    file: { type: 'string', default: 'positions.jsonl' },
    workers: { type: 'string' },
    nats: { type: 'string' },
    store: { type: 'boolean' },
  },
});

async function listen(options: FleetOptions) {
  const { devices, operators } = await createFleet(options);
  await devices.listen({ port: Number(values.port) });
  await operators.listen({ port: Number(values['operator-port']) });
  return { devices, operators };
}

async function runWorker(url: string) {
  const { store } = await openStore(values.file);
  const worker = await connectWorker({ url });
  worker.answer(Position, (position, sender) => store([rowOf(position, sender)]).then(() => ({ seq: position.seq })));
  await worker.start();
  return worker;
}

async function runGateway(url: string) {
  let gateway: Gateway;
  const { operators } = await listen({
    async join(devices) {
      gateway = await connectGateway(devices, { url });
      return gateway.delegate(Position, { ordering: 'none' });
    },
  });
  return { shutdown: () => operators.shutdown().then(() => gateway.shutdown()) };
}

function runCluster(workers: number) {
  return startCluster(
    async (_number, cluster) => {
      const { devices, operators } = await listen({ ...(await openStore(values.file)), join: () => cluster });
      return { server: devices, close: () => operators.shutdown() };
    },
    { workers },
  );
}

async function runAlone() {
  const { devices, operators } = await listen(await openStore(values.file));
  return { shutdown: () => operators.shutdown().then(() => devices.shutdown()) };
}

function run() {
  if (values.nats) return values.store ? runWorker(values.nats) : runGateway(values.nats);
  return values.workers ? runCluster(Number(values.workers)) : runAlone();
}

const running = await run();
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => running.shutdown());
if (!('isPrimary' in running) || running.isPrimary) console.error('ready');
