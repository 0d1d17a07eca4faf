// Prints a census each second: `npx tsx examples/pipeline/main.ts [--port N]`, then `npm run send`.
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { createServer } from 'tagwire';
import { Channel } from 'tagwire/channel';
import { runPipeline } from './pipeline.js';

const { values } = parseArgs({ options: { port: { type: 'string', default: '9999' } } });

// With room for one, ticks do not pile up while nobody takes them.
const ticks = new Channel<void>(1);
setInterval(() => ticks.trySend(), 1000).unref();

const server = createServer();
const finished = runPipeline(server, {
  workers: 8,
  ticks,
  // A district is a square of ten degrees, and the wait stands for a geocoder's answer.
  async locate({ latitude, longitude }, signal) {
    await sleep(5, undefined, { signal });
    return `${Math.floor(latitude / 10) * 10},${Math.floor(longitude / 10) * 10}`;
  },
  publish: (report) => console.log(JSON.stringify(Object.fromEntries(report))),
});

const { port } = await server.listen({ port: Number(values.port) }).catch((error) => {
  console.error(error.message);
  process.exit(1);
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => server.shutdown());
console.error(`listening on port ${port}`);
await finished;
