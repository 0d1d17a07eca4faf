// One process of bench/fleet.mjs, in the role that its argument names. It tells its parent when it is ready.
import { Duplex } from 'node:stream';
import { connect } from '@nats-io/transport-node';
import { createServer, defineType } from 'tagwire';
import { startCluster } from 'tagwire/cluster';
import { connectGateway, connectWorker } from 'tagwire/nats';
import { ZombieSighting } from 'tagwire/zombie';

const { role, url, idleClaims = 0 } = JSON.parse(process.argv[2]);
const codec = { encode: (init) => ZombieSighting.encode(init), decode: (bytes) => ZombieSighting.decode(bytes) };
const Answer = defineType({ id: 1, typeName: 'bench.Answer', ...codec });
const [Ask, AskInOrder, Login, Join, Shout] = ['Ask', 'AskInOrder', 'Login', 'Join', 'Shout'].map((name, index) =>
  defineType({ id: 2 + index, typeName: `bench.${name}`, reply: name === 'Shout' ? undefined : Answer, ...codec }),
);
const EMPTY = { name: '', longitude: 0, latitude: 0 };

/** With no fleet, it uses the server's own `claim` and groups. */
async function serve(server, fleet) {
  server.handle(Login, ({ name }, connection) =>
    fleet ? fleet.claim(connection, name).then(() => EMPTY) : connection.claim(name) && EMPTY,
  );
  server.handle(Join, (_join, connection) => server.group('all').add(connection) && EMPTY);
  const group = (fleet ?? server).group('all');
  server.handle(Shout, (message) => (group.broadcast(Answer, message) === false ? group.drained() : undefined));
  return (await server.listen({ port: 0 })).port;
}

const ROLES = {
  async responder() {
    const nats = await connect({ servers: url });
    const callback = (_error, message) => message.respond(codec.encode(codec.decode(message.data)));
    nats.subscribe('ask', { queue: 'workers', callback });
    await nats.flush();
  },
  async worker() {
    const worker = await connectWorker({ url });
    for (const type of [Ask, AskInOrder]) worker.answer(type, (message) => message);
    await worker.start();
  },
  async gateway() {
    const server = createServer({ limits: { maxConnections: Infinity } });
    const gateway = await connectGateway(server, { url });
    gateway.delegate(Ask, { ordering: 'none' }).delegate(AskInOrder);
    let claimed = 0;
    async function claimIdle() {
      while (claimed < idleClaims) await gateway.claim(server.attach(new Duplex({ read() {} })), `idle-${claimed++}`);
    }
    await Promise.all(Array.from({ length: 256 }, claimIdle));
    return serve(server, gateway);
  },
  single: () => serve(createServer()),
  async cluster() {
    const start = async (_number, cluster) => {
      const server = createServer();
      await serve(server, cluster);
      return server;
    };
    const { isPrimary, port } = await startCluster(start, { workers: 2 });
    return isPrimary ? port : new Promise(() => {});
  },
};

ROLES[role]().then((port) => {
  process.on('disconnect', () => process.exit());
  process.send({ port });
});
