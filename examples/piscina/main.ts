// npx tsx examples/piscina/main.ts
import { connect } from 'tagwire/client';
import { CountPrimes } from './gen/index.js';
import { createPrimeServer } from './server.js';

const { server, stop } = createPrimeServer();
const { port } = await server.listen({ port: 0 });
const client = await connect({ port });

// Each answer comes when it is ready, so with two cores or more the small ones overtake the first.
await Promise.all(
  [5_000_000, 100, 10_000].map(async (below) => {
    const { count } = await client.request(CountPrimes, { below });
    console.log(`${count} primes below ${below}`);
  }),
);

await client.close();
await stop();
