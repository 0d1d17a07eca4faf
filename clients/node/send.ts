// Reports one sighting to the server on this machine: `npm run send`, or `npm run send -- PORT`.
import { connect } from 'tagwire/client';
import { ZombieSighting, ZombieType } from 'tagwire/zombie';

const [given = '9999', ...rest] = process.argv.slice(2);
if (!/^\d+$/.test(given) || rest.length > 0) {
  const isHelp = given === '--help' || given === '-h';
  console[isHelp ? 'log' : 'error'](
    'Usage: npm run send [-- PORT]\nReports one sighting to localhost, on port 9999 by default.',
  );
  process.exit(isHelp ? 0 : 2);
}
const port = Number(given);

try {
  const client = await connect({ host: 'localhost', port });

  client.send(ZombieSighting, {
    name: 'Kevin',
    longitude: -71.0589,
    latitude: 42.3601,
    description: 'Shambling past the harbour',
    zombieType: ZombieType.SLOW,
  });

  // `send` only queues a frame. A flush resolves once the server has dealt with everything before it.
  const { handled, failures } = await client.flush({ timeoutMs: 10_000 });
  await client.close();

  if (failures.length > 0) throw new Error(`the server failed the sighting: ${failures[0].message}`);
  console.log(`the server handled ${handled} sighting`);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
