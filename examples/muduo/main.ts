// A server and a client on a framing of their own: `npx tsx examples/muduo/main.ts`.
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { muduo } from './framing.js';

const server = createServer();
server.handle(ZombieSighting, ({ name }) => console.log(`${name} arrived with a good checksum`));
const { port } = await server.listen({ port: 0, layout: muduo });

const client = await connect({ port, layout: muduo });
client.send(ZombieSighting, { name: 'Kevin', longitude: -71.0589, latitude: 42.3601 });
await client.close();
await server.shutdown();
