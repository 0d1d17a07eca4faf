// A gateway or a worker for tests to kill. A worker appends each number to a file before it is acknowledged.
import { openSync, writeSync } from 'node:fs';
import { createServer, loadSchema } from 'tagwire';
import { connectGateway, connectWorker } from 'tagwire/nats';

const { role, options, port = 0, file, fatal } = JSON.parse(process.argv[2]);
const Reading = (await loadSchema({ proto: new URL('../support/messages.proto', import.meta.url) })).type('Reading');
const ordering = (reading) => reading.key;
const say = (_fields, message) => process.env.PEER_LOG && console.error(role, message);
const logger = { debug() {}, info: say, warn: say, error: say };
process.on('disconnect', () => process.exit());

if (role === 'gateway') {
  const server = createServer({ logger });
  (await connectGateway(server, options)).forward(Reading, { ordering });
  process.send({ port: (await server.listen({ port })).port });
} else {
  const fd = openSync(file, 'a');
  const worker = await connectWorker({ ...options, logger });
  const handler = async ({ n }) => {
    // Of varying length, so that only the worker's ordering keeps a key's messages in line.
    if (n % 7 === 0) await new Promise((resolve) => setImmediate(resolve));
    if (n === fatal) process.kill(process.pid, 'SIGKILL');
    writeSync(fd, `${n}\n`);
  };
  await worker.handle(Reading, handler, { ordering }).start();
  process.send({});
}
