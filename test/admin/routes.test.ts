import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { StatusError } from 'tagwire';
import { startAdmin } from 'tagwire/admin';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Login, Note, Oops, Ping, Reading } from '../support/messages.js';
import { frame, gate, hex, numbered, range, serve, until } from '../support/sockets.js';
import { ask, sendAll, spin, watched } from './support.js';

test('/readyz fails as soon as shutdown begins, while /healthz and /metrics go on', async () => {
  const { server, socket, get, metrics } = await watched();
  const held = gate();
  server.handle(Note, () => held);
  (await socket()).end(frame(Note));
  await until(() => server.stats().pending === 1);
  expect((await get('/readyz')).status).toBe(200);
  const done = server.shutdown();
  expect([(await get('/readyz')).status, (await get('/healthz')).status]).toEqual([503, 200]);
  expect((await metrics()).tagwire_ready).toBe(0);
  held.open();
  expect(await done).toEqual({ abandoned: 0 });
});

test('/stats holds all of server.stats(), and replies still flow while handlers are timed', async () => {
  const { server, client, json } = await watched();
  server.handle(Ping, async ({ n }) => ({ n: n + 1 }));
  expect((await (await client()).request(Ping, { n: 1 })).n).toBe(2);
  const stats = await json('/stats');
  expect(stats).toMatchObject({ ...server.stats(), handled: 1, ready: true });
  expect(stats.types['test.Ping'].handlerTime.counts).toHaveLength(stats.bucketSeconds.length + 1);
});

test('a flood of one failure leaves the others in the recent list, and no payload is in it', async () => {
  const { server, client, socket, get, json, closes } = await watched();
  server.handle(Note, ({ n }) => {
    throw new Error(`number ${n}\x1b${'!'.repeat(2000)}`);
  });
  (await socket()).end(hex('ffffffff 00000001'));
  (await socket()).end();
  await until(() => closes.length === 2);
  await sendAll(await client(), Note, 200, { text: 'hunter2' });
  const { recentFailures } = await json('/stats');
  expect(recentFailures).toMatchObject([
    { kind: 'message', type: 'test.Note', code: 'internal', count: 200, peer: expect.stringMatching(/:\d+$/) },
    {
      kind: 'connection',
      type: null,
      code: 'frame_too_large',
      count: 1,
      cause: expect.stringContaining('maxFrameBytes'),
    },
  ]);
  expect(recentFailures[0].cause).toMatch(/^number 199\\x1b!{400,500}…$/);
  expect((await get('/stats')).body).not.toContain('hunter2');
});

test('the recent list keeps the newest fifty kinds', async () => {
  const { server, client, json } = await watched();
  server.handle(Oops, ({ code }) => Promise.reject(new StatusError(code)));
  const sender = await client();
  for (const n of range(80)) sender.send(Oops, { code: `c${n}` });
  await sender.flush();
  expect((await json('/stats')).recentFailures.map(({ code }) => code)).toEqual(range(50).map((n) => `c${79 - n}`));
});

test('/debug/tasks names stuck handlers and batches, the oldest first', async () => {
  const { server, socket, json, failures } = await watched();
  const held = gate();
  server.handle(Login, ({ user }, connection) => void connection.claim(user));
  server.handle(Note, () => held, { timeoutMs: 20 });
  server.handleBatch(Reading, () => held, { maxSize: 3, maxWaitMs: Infinity });
  const first = await socket();
  first.write(Buffer.concat([frame(Login, { user: 'truck-7' }), frame(Note)]));
  await until(() => failures.length === 1);
  (await socket()).write(numbered(Reading, 3));
  await until(() => server.stats().types['test.Reading'].busy === 1);
  const listed = await json('/debug/tasks');
  expect(listed).toMatchObject({
    total: 2,
    tasks: [
      { type: 'test.Note', overdue: true, connection: { id: 1, key: 'truck-7', peer: `127.0.0.1:${first.localPort}` } },
      { type: 'test.Reading', overdue: false, messages: 3, connection: { id: 2, key: null } },
    ],
  });
  expect(listed.tasks[0].ageMs).toBeGreaterThanOrEqual(20);
  held.open();
  await until(() => server.stats().pending === 0);
  expect(await json('/debug/tasks')).toEqual({ total: 0, tasks: [] });
});

test('a task ages although nobody has asked about it', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const { server, socket, json, metrics } = await watched();
  const started = gate();
  server.handle(Note, () => {
    started.open();
    return gate();
  });
  (await socket()).write(frame(Note));
  await started;
  vi.advanceTimersByTime(20_000);
  expect((await json('/debug/tasks')).tasks[0].ageMs).toBe(19_000);
  expect((await metrics())['tagwire_oldest_task_age_seconds{type="test.Note"}']).toBe(19);
});

test('/debug/tasks lists a thousand at most, and says how many there are', async () => {
  const { server, socket, json } = await watched();
  const held = gate();
  server.handle(Note, () => held, { concurrency: Infinity, ordering: 'none' });
  (await socket()).write(numbered(Note, 1200));
  await until(() => server.stats().types['test.Note'].busy === 1200);
  const { total, tasks } = await json('/debug/tasks');
  expect([total, tasks.length]).toEqual([1200, 1000]);
});

test('/debug/profile gives a .cpuprofile that names the hot function', async () => {
  const { get } = await watched();
  const load = setInterval(() => spin(10), 1);
  onTestFinished(() => clearInterval(load));
  const { headers, body } = await get('/debug/profile?seconds=0.3');
  expect(headers['content-disposition']).toMatch(/^attachment; filename="tagwire-\w+\.cpuprofile"$/);
  const { nodes, samples, timeDeltas, startTime, endTime } = JSON.parse(body);
  expect(nodes.map((node) => node.callFrame.functionName)).toContain('spin');
  expect(samples).toHaveLength(timeDeltas.length);
  expect(endTime - startTime).toBeGreaterThan(250_000);
});

test('one profile is taken at a time, and it stops when its client leaves', async () => {
  const { get } = await watched();
  const leave = new AbortController();
  const both = range(2).map(() => get('/debug/profile?seconds=300', { signal: leave.signal }).catch(() => {}));
  expect((await Promise.race(both)).status).toBe(409);
  leave.abort();
  await until(async () => (await get('/debug/profile?seconds=0.01')).status === 200);
});

test.for([
  ['/debug/profile?seconds=0', 400, 'at most 300'],
  ['/debug/profile?seconds=301', 400, 'at most 300'],
  ['/debug/profile?seconds=5s', 400, 'must be a number'],
  ['/debug/profile?second=1', 400, 'only seconds and worker'],
  ['/debug/profile?worker=x', 400, "a worker's number"],
  ['/debug/profile?worker=1', 400, 'no workers'],
  ['/metric', 404, 'did you mean "/metrics"'],
  ['/assets/../../package.json', 404, '/debug/tasks'],
  ['//%', 404, 'no such page'],
])('%s is answered with %i and the reason', async ([path, status, reason]) => {
  expect(await (await watched()).get(path)).toMatchObject({ status, body: expect.stringContaining(reason) });
});

test('only GET and HEAD are served, and HEAD takes no profile', async () => {
  const { get } = await watched();
  expect(await get('/metrics', { method: 'POST' })).toMatchObject({ status: 405, headers: { allow: 'GET, HEAD' } });
  expect(await get('/healthz', { method: 'HEAD' })).toMatchObject({ status: 200, body: '' });
  expect((await get('/debug/profile', { method: 'HEAD' })).status).toBe(405);
});

test("a balancer's bare HTTP/1.0 check is answered, even after bytes that are not HTTP", async () => {
  const { admin } = await watched();
  const exchange = (bytes) => {
    const socket = net.connect(admin.port, '127.0.0.1');
    socket.write(bytes);
    return text(socket);
  };
  expect(await exchange(frame(Note))).toMatch(/^HTTP\/1.1 400/);
  expect(await exchange('GET /readyz HTTP/1.0\r\n\r\n')).toMatch(/^HTTP\/1.1 200/);
});

test('idle sockets are bounded, and cannot keep a health check out', async () => {
  const { admin, get } = await watched();
  let closed = 0;
  for (const _ of range(80)) {
    const idle = net.connect(admin.port, '127.0.0.1').on('close', () => closed++);
    await once(idle.resume(), 'connect');
  }
  await until(() => closed === 16);
  expect((await get('/healthz')).status).toBe(200);
});

test('closing ends a running profile, leaves the server working, and makes room for another admin server', async () => {
  const { server, client, admin, get } = await watched();
  server.handle(Note, () => {});
  await expect(startAdmin(server, { port: 0 })).rejects.toThrow('already has an admin server');
  const both = range(2).map(() => get('/debug/profile?seconds=300').catch(({ code }) => code));
  await Promise.race(both);
  await admin.close();
  expect(await Promise.all(both)).toContain('ECONNRESET');

  const next = await startAdmin(server, { port: 0 });
  onTestFinished(() => next.close());
  await admin.close();
  await sendAll(await client(), Note, 2);
  expect((await ask(next.port, '/metrics')).body).toContain(
    'tagwire_handler_duration_seconds_count{type="test.Note"} 2',
  );
});

test('a port in use, a misspelt option and a wrong server are each named, and another try works', async () => {
  const { server, port } = await serve();
  await expect(startAdmin(server, { port })).rejects.toMatchObject({
    code: 'listen_failed',
    message: expect.stringMatching(/^the admin server cannot listen on localhost:\d+: it is in use.*--admin-port/),
  });
  await expect(startAdmin(server, { port: 0, tokn: 'x' })).rejects.toThrow('did you mean "token"');
  await expect(startAdmin(server, { port: '80' })).rejects.toThrow('port must be a number');
  await expect(startAdmin(server, 0)).rejects.toThrow('an object of options');
  await expect(startAdmin({}, { port: 0 })).rejects.toThrow('expected a server from createServer');
  await (await startAdmin(server, { port: 0 })).close();
});
