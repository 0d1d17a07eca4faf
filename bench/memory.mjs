// `node bench/memory.mjs [KIND...]`: the highest resident memory of a server whose consumer stalls while peers fill its
// budget, for each kind of field. It needs a build (`npm run build`).
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer } from 'tagwire';
import { frameOf, KINDS, Kinds } from '../test/dispatch/kinds.mjs';

const [MIB, BUDGET_MIB] = [2 ** 20, 256];
/** A message may hold 250,000 objects, and these kinds come near that in a smaller frame. */
const sizeOf = (kind) => (/longs|ints|flags|text$|blob$/.test(kind) ? 4_000_000 : 400_000);

async function serve() {
  let release;
  const stalled = new Promise((resolve) => {
    release = resolve;
  });
  const server = createServer().handleBatch(Kinds, () => stalled);
  process.send(await server.listen({ port: 0 }).then(({ port }) => port));
  for (
    let received = -1;
    server.stats().bufferedBytes < (BUDGET_MIB - 16) * MIB || received < server.stats().received;
  ) {
    ({ received } = server.stats());
    await sleep(1000);
  }
  process.send('full');
  release();
  await once(process, 'message');
  const { handled, failed } = server.stats();
  process.send({ handled, failed, peak: process.resourceUsage().maxRSS / 1024 }, () => process.exit());
}

/** Sends until the budget is full, and then waits until all of it has been handled. */
async function measure(kind, peers, size) {
  const bytes = frameOf(kind, size);
  const child = fork(import.meta.filename, ['--serve']);
  const [port] = await once(child, 'message');
  let [sent, isFull] = [0, false];
  void once(child, 'message').then(() => {
    isFull = true;
  });
  async function send() {
    const socket = connect(port, '127.0.0.1').resume();
    do await new Promise((resolve) => socket.write(bytes, resolve));
    while (++sent && !isFull && peers === 1);
    await once(socket.end(), 'close');
  }
  await Promise.all(Array.from({ length: peers }, send));
  child.send('report');
  const [{ handled, failed, peak }] = await once(child, 'message');
  if (handled !== sent) throw new Error(`${kind}: ${handled} of ${sent} were handled, and ${failed} failed`);
  const load = `${peers} × ${Math.round(bytes.length / 1000)} KB`;
  console.log(
    `${kind.padEnd(16)}${load.padEnd(16)}${Math.round(peak)} MiB, ${(peak / BUDGET_MIB).toFixed(1)}× the budget`,
  );
}

if (process.argv[2] === '--serve') await serve();
else {
  const kinds = process.argv.length > 2 ? process.argv.slice(2) : KINDS;
  for (const kind of kinds) await measure(kind, 1, sizeOf(kind));
  if (kinds.includes('empties')) await measure('empties', 1200, 64_000);
}
