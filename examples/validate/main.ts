// npx tsx examples/validate/main.ts
import { connect, StatusError } from 'tagwire/client';
import { Book } from './gen/index.js';
import { createBookingServer } from './server.js';

const server = createBookingServer();
const client = await connect({ port: (await server.listen({ port: 0 })).port });

for (const booking of [
  { email: 'ada', guests: 2 },
  { email: 'ada@example.com', guests: 2, children: 3 },
  { email: 'ada@example.com', guests: 2 },
]) {
  try {
    console.log(`table ${(await client.request(Book, booking)).table}`);
  } catch (error) {
    if (!(error instanceof StatusError)) throw error;
    console.log(`${error.code}: ${error.message}`);
  }
}

await client.close();
await server.shutdown();
