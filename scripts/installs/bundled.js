// A server to bundle, with the default logger.
import { createServer } from 'tagwire';
import { ZombieSighting } from 'tagwire/zombie';

export async function serve() {
  const server = createServer();
  server.handle(ZombieSighting, ({ name }) => console.log(`saw ${name}`));
  console.log(`port ${(await server.listen({ port: 0 })).port}.`);
  return server;
}
