import { startAdmin } from 'tagwire/admin';
import { connect } from 'tagwire/client';
import { readOptions } from './options.js';
import { simulateOutbreak } from './outbreak.js';
import { createPrinter } from './print.js';
import { Store } from './store.js';
import { createTracker } from './tracker.js';
import { startWeb } from './web.js';

function quit({ message }: Error): never {
  console.error(message);
  process.exit(1);
}

const { host, port, webPort, adminPort, data, quiet, demo, rate } = readOptions();

const store = await Store.open(data).catch(quit);
const server = createTracker(store, quiet || demo ? () => {} : createPrinter(process.stdout));
const listener = await server.listen({ host, port }).catch(quit);
const shownHost = host?.includes(':') ? `[${host}]` : (host ?? 'localhost');
// `npm run send` dials localhost.
const sender = /^(localhost|127\.0\.0\.1|0\.0\.0\.0|\[::1?\])$/.test(shownHost)
  ? `npm run send${listener.port === 9999 ? '' : ` -- ${listener.port}`}`
  : `a client of ${shownHost}:${listener.port}`;
const web = await startWeb(store, webPort, host, sender).catch(quit);
const admin = await startAdmin(server, { port: adminPort }).catch(quit);

const stopping = new AbortController();
const outbreak = demo && simulateOutbreak(await connect({ host, port: listener.port }), rate, stopping.signal);

// npm passes on a Ctrl-C that the terminal has already sent, so a second signal must not cut the shutdown short.
async function stop(): Promise<void> {
  if (stopping.signal.aborted) return;
  stopping.abort();
  await outbreak;
  const { abandoned } = await server.shutdown();
  web.close();
  await admin.close();
  await store.close();
  if (abandoned > 0) quit(new Error(`Stopped with ${abandoned} messages unfinished.`));
  console.error(`Stopped. Sightings on file: ${store.total}`);
}
process.on('SIGINT', stop).on('SIGTERM', stop);

console.error(`The zombie tracker is listening on ${shownHost}:${listener.port}
  Map        http://${shownHost}:${web.port}/
  Dashboard  http://localhost:${admin.port}/
  Data       ${data} (${store.total} so far)
${demo ? 'An outbreak has begun: open the map.' : `Report a sighting with: ${sender}`}`);
