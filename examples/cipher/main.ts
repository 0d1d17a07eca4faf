// A device reports a sighting, and the server passes it on to every device, each under its own key.
import { randomBytes } from 'node:crypto';
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { encrypted } from './framing.js';

const layout = encrypted(randomBytes(32));
const server = createServer({ onConnect: (connection): void => void server.group('devices').add(connection) });
server.handle(ZombieSighting, (sighting) => void server.group('devices').broadcast(ZombieSighting, sighting));
const { port } = await server.listen({ port: 0, layout });

const client = await connect({ port, layout });
client.handle(ZombieSighting, ({ name }) => console.log(`${name} was seen`));
client.send(ZombieSighting, { name: 'Bob', longitude: 21, latitude: 23 });
await client.close();
await server.shutdown();
