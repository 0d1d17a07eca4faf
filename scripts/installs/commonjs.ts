// Compiled to CommonJS, beside the code that is generated from ping.proto.
import { createServer, type Server } from 'tagwire';
import { connectInMemory } from 'tagwire/testing';
import { Ping } from './gen/index';

async function main(server: Server): Promise<void> {
  server.handle(Ping, ({ n }) => ({ n: n + 1n }));
  const client = await connectInMemory(server);
  // @ts-expect-error: the types must be real, and not `any`.
  const text: string = (await client.request(Ping, { n: 41n })).n;
  console.log(`answer ${text}`);
  await server.shutdown();
}

void main(createServer());
