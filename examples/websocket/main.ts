// One set of handlers for TCP and WebSocket: `npx tsx examples/websocket/main.ts`. A phone reports, and a page hears.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { WebSocket } from 'ws';
import { serveWebSockets } from './gateway.js';

const server = createServer({ onConnect: (connection) => everyone.add(connection) });
const everyone = server.group('everyone');
server.handle(ZombieSighting, (sighting, sender) => {
  everyone.broadcast(ZombieSighting, sighting, { except: sender });
});

const { port } = await server.listen({ port: 0 });
const gateway = await serveWebSockets(server, { port: 0, origins: ['http://localhost:8080'] });

const page = new WebSocket(`ws://127.0.0.1:${(gateway.address() as AddressInfo).port}`);
await once(page, 'open');

// WebSocket messages need not end where frames do, so a client gathers bytes as it would from TCP.
let unread = Buffer.alloc(0);
page.on('message', (bytes: Buffer) => {
  unread = Buffer.concat([unread, bytes]);
  while (unread.length >= 8 && unread.length >= 8 + unread.readUInt32BE(0)) {
    const end = 8 + unread.readUInt32BE(0);
    if (unread.readUInt32BE(4) === ZombieSighting.id) {
      console.log(`the WebSocket client heard of ${ZombieSighting.decode(unread.subarray(8, end)).name}`);
    }
    unread = unread.subarray(end);
  }
});

const phone = await connect({ port });
phone.send(ZombieSighting, { name: 'Kevin', longitude: -71.0589, latitude: 42.3601 });
await phone.close();

gateway.close();
await server.shutdown();
