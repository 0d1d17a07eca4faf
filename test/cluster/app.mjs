// A clustered program on the built package, steered by its argument and by the names of the sightings that it is sent.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import net from 'node:net';
import { createInterface } from 'node:readline';
import { createServer, reply } from 'tagwire';
import { startCluster } from 'tagwire/cluster';
import { ZombieSighting } from 'tagwire/zombie';

const {
  options,
  listen = { port: 0 },
  failWhile,
  hangWhile,
  failIn,
  exitIn,
  closeFailsIn,
  closeHangs,
  returnsNothing,
} = JSON.parse(process.argv[2]);
const print = (line) => console.log(JSON.stringify(line));
const level = (name) => (fields, msg) => print({ level: name, ...fields, msg });
const logger = { debug() {}, info: level('info'), warn: level('warn'), error: level('error') };

async function start(worker) {
  if (failIn === worker || (failWhile && existsSync(failWhile))) throw new RangeError('no database');
  if (hangWhile && existsSync(hangWhile)) await new Promise(() => {});
  if (exitIn === worker) process.exit(7);
  const server = createServer({ logger: { ...logger, warn() {} } });
  const actions = {
    who: () => reply(ZombieSighting, { name: 'me', longitude: worker, latitude: process.pid }),
    async hold() {
      const released = once(process, 'SIGUSR2');
      print({ msg: 'holding', pid: process.pid });
      await released;
      print({ msg: 'released', pid: process.pid });
    },
    spin() {
      print({ msg: 'spinning' });
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60_000);
    },
    async shout() {
      for (let line = 0; line < 20; line++) {
        for (const part of ['{"msg":"shout","text":"', String(worker).repeat(100_000), '"}\n']) {
          await new Promise((resolve) => process.stdout.write(part, resolve));
        }
      }
    },
    leave: () => void cluster.shutdown({ timeoutMs: 500 }),
    mumble: () => void process.stdout.write('{"msg":"unfinished"}'),
  };
  server.handle(ZombieSighting, ({ name }) => actions[name]?.());
  await server.listen(listen);
  // Stands for a pool that nobody closes.
  setInterval(() => {}, 1000);
  if (closeHangs) {
    // A connection to this stays open for as long as the process lives.
    const witness = net.createServer().listen({ port: 0, host: '127.0.0.1', exclusive: true });
    await once(witness, 'listening');
    print({ msg: 'witness', port: witness.address().port });
  }
  function close() {
    if (closeFailsIn === worker) throw new Error('the pool would not close');
    print({ msg: 'closed', worker });
    return closeHangs && new Promise(() => {});
  }
  return returnsNothing ? undefined : { server, close };
}

const cluster = await startCluster(start, { logger, ...options }).catch(({ name, code, message, stack }) => {
  print({ msg: 'rejected', name, code, message, stack });
});

if (cluster) process.on('SIGINT', () => cluster.shutdown());
if (cluster?.isPrimary) {
  print({ msg: 'started', port: cluster.port, adminPort: cluster.adminPort });
  for await (const line of createInterface({ input: process.stdin })) {
    const [method, argument] = JSON.parse(line);
    if (method === 'restartUnawaited') cluster.restart(argument);
    else
      cluster[method](argument)
        .catch(({ message }) => ({ error: message }))
        .then((result) => print({ msg: method, result }));
  }
  await cluster.shutdown({ timeoutMs: 0 });
}
