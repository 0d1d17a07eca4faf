// Two requests are answered out of order, and each caller gets its own answer by the header's call id.
import { setTimeout } from 'node:timers/promises';
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import layout, { schema } from './framing.js';

const Get = schema.type('Get');
const server = createServer();
server.handle(
  Get,
  async ({ key }) => {
    if (key === 'slow') await setTimeout(50);
    return { text: `the value of ${key}` };
  },
  { ordering: 'none', concurrency: 2 },
);
const { port } = await server.listen({ port: 0, layout });

const client = await connect({ port, layout });
console.log(await Promise.all(['slow', 'quick'].map(async (key) => (await client.request(Get, { key })).text)));
await client.close();
await server.shutdown();
