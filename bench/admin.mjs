// `node --expose-gc bench/admin.mjs [COUNT]`: searches 100,000 connections of one process through the admin server, and
// reports the time and the longest hold on the event loop. They are streams in memory, since a search touches no
// socket. It needs a build (`npm run build`).
import { Duplex } from 'node:stream';
import { createServer } from 'tagwire';
import { startAdmin } from 'tagwire/admin';
import { hardware } from './lib/report.mjs';

const [TARGET_MS, TARGET_HOLD_MS] = [1000, 50];
const total = Number(process.argv[2] ?? 100_000);
const server = createServer({ limits: { maxConnections: Infinity } });
for (let n = 0; n < total; n++) {
  const stream = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  server.attach(stream, { remoteAddress: `10.${n >> 16}.${(n >> 8) & 255}.${n & 255}` }).claim(`Truck-${n}`);
}
const admin = await startAdmin(server, { port: 0 });
const get = async (path) => (await fetch(`http://127.0.0.1:${admin.port}${path}`)).json();
await get('/stats');
globalThis.gc?.();

let [lastTurn, longest] = [0, 0];
const timer = setInterval(() => {
  longest = Math.max(longest, performance.now() - lastTurn);
  lastTurn = performance.now();
}, 1);

console.log(`${hardware()}; Node ${process.versions.node}; ${total} connections`);
const sorts = ['newest', 'rate', 'failures', 'backlog', 'silence'].map((sort) => `?sort=${sort}`);
for (const query of ['?q=truck-9999', '?q=10.1.2.', '?q=nobody', '?limit=1000', ...sorts, `/${total}`]) {
  const start = performance.now();
  [lastTurn, longest] = [start, 0];
  await get(`/connections${query}`);
  const ms = performance.now() - start;
  const met = ms < TARGET_MS && longest < TARGET_HOLD_MS;
  console.log(`${query.padEnd(16)} ${ms.toFixed(0)} ms, held ${longest.toFixed(0)} ms: ${met ? 'met' : 'missed'}`);
  if (!met) process.exitCode = 1;
}
clearInterval(timer);
await admin.close();
process.exit();
