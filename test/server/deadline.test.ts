// Shutdown and the dead letters, when there is too much to store or nowhere to store it.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { inMemory } from '../support/memory.js';
import { Note } from '../support/messages.js';
import { frame, gate, numbered, range, rawFrame, until } from '../support/sockets.js';
import { root } from '../support/typescript.js';

function scratchFile() {
  const folder = mkdtempSync(join(tmpdir(), 'tagwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'dead.jsonl');
}

test('with more backlog than it can report, shutdown is back within a second, says so, and confirms nothing', async () => {
  const deadLetters = scratchFile();
  const { server, peer, warnings } = inMemory({ deadLetters, onFailure: () => clock.spend(0.1) });
  const clock = useClock();
  server.handle(Note, () => gate());
  const peers = range(100).map(() => peer());
  for (const { send } of peers) send(Buffer.concat([numbered(Note, 1000), rawFrame(0xffff0002)]));
  await clock.pass(100, 1);
  const start = performance.now();
  const done = server.shutdown({ timeoutMs: 1000 });
  await clock.pass(1000);
  const { abandoned, unstored } = await clock.settle(done);
  expect(performance.now() - start).toBeLessThan(2000);
  const stored = readFileSync(deadLetters, 'utf8').split('\n').length - 1;
  expect([abandoned, stored > 1000, stored + unstored]).toEqual([100_000, true, 100_000]);
  expect(warnings().at(-1).msg).toContain(`${unstored} failures are not in the dead letters`);
  expect(peers.filter(({ writes }) => Buffer.concat(writes).includes('ffff0003', 0, 'hex'))).toEqual([]);
});

test('shutdown does not wait for a dead-letter pipe that nobody reads', async ({ skip }) => {
  skip(process.platform === 'win32', 'it needs a FIFO');
  const deadLetters = scratchFile();
  execFileSync('mkfifo', [deadLetters]);
  const { server, peer } = inMemory({ deadLetters });
  server.handle(Note, () => JSON.parse('{'));
  peer().send(Buffer.concat(Array(200).fill(frame(Note, { data: new Uint8Array(2000) }))));
  await until(() => server.stats().failed === 200);
  const clock = useClock();
  const { unstored } = await clock.settle(server.shutdown({ timeoutMs: 1000 }), 1);
  expect([unstored > 150, performance.now() < 2000]).toEqual([true, true]);
});

test('a dead-letter file that fails, and then has room, gets every line', async ({ skip }) => {
  skip(process.platform === 'win32', 'it needs ulimit');
  const path = scratchFile();
  const program = `
    import { createServer, rawType } from 'tagwire';
    import { connectInMemory } from 'tagwire/testing';
    process.on('SIGXFSZ', () => {});
    const Bad = rawType(1);
    const server = createServer({ deadLetters: process.argv[1] }).handle(Bad, () => JSON.parse('{'));
    const client = await connectInMemory(server);
    for (let n = 0; n < 12; n++) client.send(Bad, Buffer.alloc(300, n));
    process.stdin.resume().on('end', () => process.exit());`;
  const args = ['-c', 'ulimit -f 8; exec "$@"', 'sh', process.execPath, '--input-type=module', '-e', program, path];
  const child = spawn('/bin/sh', args, { cwd: root });
  onTestFinished(() => void child.kill());
  let log = '';
  child.stderr.on('data', (text) => {
    log += text;
  });
  await until(() => log.includes('cannot be stored for now'));
  const first = readFileSync(path, 'utf8');
  truncateSync(path);
  const lines = () => (first + readFileSync(path, 'utf8')).split('\n').slice(0, -1);
  await until(() => statSync(path).size > 0 && lines().length === 12);
  expect(lines().map((line) => Buffer.from(JSON.parse(line).payload, 'base64')[0])).toEqual(range(12));
  child.stdin.end();
  await once(child, 'exit');
});
