import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ZombieSighting } from 'tagwire/zombie';
import { expect, test, vi } from 'vitest';
import { range, until } from '../support/sockets.js';
import { root } from '../support/typescript.js';
import { dial, launch, scratch, sighting, started } from './support.js';

const CLEAN = { abandoned: 0, lostWorkers: 0 };
const pidsOf = (workers) => workers.map(({ pid }) => pid).sort();

test.for([1, 2])('a restart replaces each of %i workers, and keeps the port and the counters', async (count) => {
  const { workers, call, seen, visit, get } = await started({ workers: count, admin: { port: 0 } });
  expect(await call('restart')).toEqual(CLEAN);
  const fresh = [];
  for (const _ of range(count)) fresh.push(await visit());
  const replaced = seen('has been replaced');
  expect(replaced.map(({ worker }) => worker)).toEqual(workers.map(({ number }) => number));
  expect(pidsOf(fresh)).toEqual(replaced.map(({ workerPid }) => workerPid).sort());
  expect(await call('stats')).toMatchObject({ handled: 2 * count, workers: count });
  expect(await (await get('/metrics')).text()).toMatch(/^tagwire_workers_lost_total 0$/m);
  expect([seen('listening').length, seen('will be replaced|port has changed')]).toEqual([1, []]);

  process.kill(fresh[0].pid, 'SIGKILL');
  await until(() => seen('has been replaced').length === count + 1);
});

test('an old worker finishes its message while its successor serves, and the next is left alone', async () => {
  const { workers, call, next, seen, visit, get } = await started({ admin: { port: 0 } });
  workers[0].send('hold');
  const flushed = workers[0].client.flush();
  await next('holding');
  const restarted = call('restart', { timeoutMs: 50_000 });
  const { workerPid } = await next('has been replaced');
  await vi.waitFor(async () => expect(await call('stats')).toMatchObject({ workers: 2 }), 50_000);
  expect(pidsOf([await visit(), await visit()])).toEqual([workerPid, workers[1].pid].sort());
  expect([(await get('/readyz')).status, seen('has been replaced').length]).toEqual([200, 1]);
  process.kill(workers[0].pid, 'SIGUSR2');
  expect(await flushed).toMatchObject({ handled: 2, failed: 0 });
  expect(await restarted).toEqual(CLEAN);
});

test('a restart counts what was abandoned, and a worker that was lost', async () => {
  const { workers, call, next } = await started({ closeFailsIn: 2 });
  workers[0].send('hold');
  await next('holding');
  expect(await call('restart', { timeoutMs: 0 })).toEqual({ abandoned: 1, lostWorkers: 1 });
});

test.for([
  ['throws', 'failWhile', {}, /no database/],
  ['hangs', 'hangWhile', { startTimeoutMs: 200 }, /worker 1 was not ready in 200 ms/],
])('if the new code %s, the old workers go on, and a later restart works', async ([, setting, options, message]) => {
  const broken = join(scratch(), 'broken');
  const { workers, call, next, child, seen } = await started({ [setting]: broken });
  writeFileSync(broken, '');
  expect((await call('restart', options)).error).toMatch(message);
  child.stdin.write(`${JSON.stringify(['restartUnawaited', options])}\n`);
  await next('could not start', 2);
  for (const { client } of workers) expect(await client.flush()).toMatchObject({ handled: 1 });
  expect([(await call('stats')).workers, seen('will be replaced')]).toEqual([2, []]);
  rmSync(broken);
  expect(await call('restart')).toEqual(CLEAN);
});

test('a second restart waits for the first', async () => {
  const { child, next, seen, call } = await started();
  child.stdin.write('["restart"]\n["restart"]\n');
  await next('^restart$', 2);
  expect(seen('has been replaced').map(({ worker }) => worker)).toEqual([1, 2, 1, 2]);
  expect(await call('stats')).toMatchObject({ workers: 2 });
});

test("a shutdown ends a restart's spread, and loses no worker", async () => {
  const { workers, visit, call, next, seen } = await started();
  await Promise.all(range(4).map(visit));
  const restarted = call('restart', { spreadMs: 3_600_000 });
  await workers[0].client.closed;
  await next('has been replaced');
  expect([await call('shutdown'), await restarted]).toEqual([CLEAN, CLEAN]);
  expect(seen('has been replaced')).toHaveLength(1);
});

test('SIGUSR2 has `serve --workers` load its handlers again', async () => {
  const handlers = join(scratch(), 'handlers.mjs');
  const write = (name) =>
    writeFileSync(
      handlers,
      `export default (server, schema) => {
        const type = schema.type('ZombieSighting');
        server.handle(type, (sighting, connection) => void connection.send(type, { ...sighting, name: '${name}' }));
      };`,
    );
  write('old');
  const flags = ['--workers', '2', '--port', '0', '--quiet', '--handlers', handlers];
  const serve = launch(['dist/cli/bin.js', 'serve', ...flags], { cwd: root });
  const { port } = await serve.nth('stderr', /^listening$/);
  async function version() {
    const client = await dial({ port });
    const answer = new Promise((resolve) => client.handle(ZombieSighting, ({ name }) => void resolve(name)));
    client.send(ZombieSighting, sighting('who'));
    return answer;
  }
  write('new');
  expect(await version()).toBe('old');
  serve.child.kill('SIGUSR2');
  expect(await serve.nth('stderr', /^restarted$/)).toMatchObject(CLEAN);
  expect([await version(), await version()]).toEqual(['new', 'new']);
  serve.child.kill('SIGTERM');
  expect(await serve.exited).toBe(0);
});
