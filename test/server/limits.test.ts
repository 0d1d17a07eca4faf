import { spawn } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { expect, onTestFinished, test } from 'vitest';
import { keepAliveOf } from '../support/keep-alive.js';
import { Login, Note, Ping } from '../support/messages.js';
import { needs } from '../support/programs.js';
import { frame, gate, hex, numbered, range, rawFrame, serve, until } from '../support/sockets.js';

const MIB = 1024 * 1024;

test('a misspelt or senseless limit is refused', () => {
  expect(() => createServer({ limits: { maxFrameSize: 1 } })).toThrow('did you mean "maxFrameBytes"');
  expect(() => createServer({ limits: { idleTimeoutMs: '5' } })).toThrow('limits.idleTimeoutMs must be a whole number');
  expect(() => createServer({ limits: { idleTimeoutMs: 2 ** 31 } })).toThrow('Infinity for no limit');
});

test('a message of too many objects fails alone', async () => {
  const { server, socket, failures } = await serve({ limits: { maxDecodedObjects: 5 } });
  server.handle(Note, () => {});
  await (await socket()).end(Buffer.concat([rawFrame(Note.id, hex('1a00'.repeat(9))), frame(Note)])).ended;
  expect(failures[0].error.message).toMatch('maxDecodedObjects');
  expect(server.stats()).toMatchObject({ handled: 1, failures: { bad_payload: 1 } });
});

test('a frame that trickles is closed, and whole frames at the same pace are not', async () => {
  const { server, socket, closes, warnings } = await serve({ limits: { frameTimeoutMs: 400 } });
  server.handle(Note, () => {});
  const [slow, steady] = [await socket(), await socket()];
  const whole = frame(Note, { n: 1 });
  slow.write(hex('00010000 0000000a'));
  // This peer is always in the middle of a frame, and always of a new one.
  steady.write(whole.subarray(0, 4));
  const timer = setInterval(() => {
    if (slow.writable) slow.write(Buffer.of(0));
    steady.write(Buffer.concat([whole.subarray(4), whole.subarray(0, 4)]));
  }, 10);
  onTestFinished(() => clearInterval(timer));
  await until(() => closes.length > 0);
  expect(closes).toEqual(['frame_timeout']);
  expect(warnings()[0].msg).toMatch(/frameTimeoutMs \(400\) ran out after \d+ of a frame's 65544 bytes/);
  expect(server.connections).toHaveLength(1);
});

test('an idle peer is closed', async () => {
  const { socket, closes } = await serve({ limits: { idleTimeoutMs: 30 } });
  const peer = await socket();
  await peer.ended;
  peer.end();
  await until(() => closes.length > 0);
  expect(closes).toEqual(['idle_timeout']);
});

test('a peer that claims nothing is closed, and one that has claimed stays', async () => {
  const { server, client, closes } = await serve({ limits: { claimTimeoutMs: 400 } });
  server.handle(Login, ({ user }, connection) => connection.claim(user));
  await (await client()).request(Login, { user: 'ann' });
  await (await client()).closed;
  await until(() => closes.length > 0);
  expect([closes, server.find('ann')?.closed]).toEqual([['claim_timeout'], false]);
});

test('an onConnect that never ends closes its connection, and frees its place', async () => {
  const { server, socket, closes } = await serve({ limits: { handshakeTimeoutMs: 300 }, onConnect: () => gate() });
  server.handle(Note, () => {});
  (await socket()).end(frame(Note));
  await until(() => closes.length > 0);
  expect(server.stats()).toMatchObject({ connections: 0, handled: 0, failures: { connection_closed: 1 } });
});

test('a frame larger than the whole budget still gets through', async () => {
  const { server, client } = await serve({ limits: { maxBufferedBytes: 100_000 } });
  server.handle(Note, async () => {});
  const senders = [await client(), await client()];
  for (const sender of senders) for (const _ of range(3)) sender.send(Note, { data: new Uint8Array(MIB) });
  for (const sender of senders) expect(await sender.flush()).toMatchObject({ handled: 3 });
});

test('past the budget reading pauses, and a small message from another peer is still handled', async () => {
  const { server, socket, client } = await serve({ limits: { maxBufferedBytes: 500_000 } });
  const blocked = gate();
  server.handle(Note, () => blocked, { ordering: 'none' }).handle(Ping, ({ n }) => ({ n }));
  const flood = await socket();
  flood.end(Buffer.concat(Array(500).fill(frame(Note, { data: new Uint8Array(10_000) }))));
  await until(() => server.stats().bufferedBytes >= 500_000);
  expect(await (await client()).request(Ping, { n: 3 })).toMatchObject({ n: 3 });
  // The last frame that was let in keeps its whole read in memory, and is charged for it.
  expect(server.stats().bufferedBytes).toBeLessThan(500_000 + 2 * 65_536);
  blocked.open();
  await flood.ended;
  expect(server.stats()).toMatchObject({ handled: 501, bufferedBytes: 0 });
});

test('a peer that leaves while it waits for the budget gives its place to the next', async () => {
  const { server, socket, closes } = await serve({ limits: { maxBufferedBytes: 3 * MIB } });
  server.handle(Note, () => {});
  const bytes = frame(Note, { data: new Uint8Array(2 * MIB) });
  const [holder, quitter, last] = [await socket(), await socket(), await socket()];
  holder.write(bytes.subarray(0, 100));
  await until(() => server.stats().bufferedBytes > 0);
  await quitter.end(bytes.subarray(0, 100)).ended;
  last.end(bytes);
  holder.destroy();
  await until(() => closes.length === 3);
  expect(server.stats()).toMatchObject({ handled: 1, bufferedBytes: 0, closes: { truncated_frame: 2, end: 1 } });
});

test('pushing past maxWriteBytes closes the slow reader', async () => {
  const { server, socket, closes, warnings } = await serve({ limits: { maxWriteBytes: MIB } });
  await socket({ reading: false });
  await until(() => server.connections.length === 1);
  const [connection] = server.connections;
  for (let sent = 0; !connection.closed && sent < 10_000; sent++)
    connection.send(Note, { data: new Uint8Array(10_000) });
  expect(connection.send(Note, {})).toBe(false);
  await connection.drained();
  await until(() => closes.length > 0);
  expect([closes, warnings()[0].msg]).toEqual([['slow_reader'], expect.stringMatching('maxWriteBytes is 1048576')]);
});

test('past maxTotalWriteBytes the largest backlog is closed', async () => {
  const { server, socket } = await serve({ limits: { maxTotalWriteBytes: 3 * MIB } });
  await Promise.all([socket({ reading: false }), socket({ reading: false })]);
  await until(() => server.connections.length === 2);
  const [large, small] = server.connections;
  const data = new Uint8Array(70_000);
  while (server.stats().unsentBytes < 2 * MIB) large.send(Note, { data });
  while (!large.closed && !small.closed) small.send(Note, { data });
  expect([large.closed, small.closed]).toEqual([true, false]);
});

test('a producer that heeds send and drained is never closed', async () => {
  const { server, client, closes } = await serve({
    limits: { maxWriteBytes: MIB },
    async onConnect(connection) {
      for (const n of range(2000))
        if (!connection.send(Note, { n, data: new Uint8Array(10_000) })) await connection.drained();
    },
  });
  const seen = [];
  (await client()).handle(Note, async ({ n }) => void seen.push(await new Promise((done) => setImmediate(done, n))));
  await until(() => seen.length === 2000);
  expect([seen, closes, server.connections.length]).toEqual([range(2000), [], 1]);
});

test.each(['maxConnections', 'maxConnectionsPerIp'])('past %s a peer is refused, counted and logged', async (limit) => {
  const { server, socket, client, warnings } = await serve({ limits: { [limit]: 2 } });
  server.handle(Note, () => {});
  const [first] = [await socket(), await socket()];
  await (await socket()).ended;
  expect(server.stats()).toMatchObject({ connections: 2, closes: { too_many_connections: 1 } });
  expect(warnings()[0].msg).toMatch(limit);
  first.destroy();
  await until(() => server.stats().connections === 1);
  await (await client({ host: '127.0.0.1' })).request(Note, {});
});

test('maxMessagesPerSecond pauses reading after a burst, and loses nothing', async () => {
  const { server, socket } = await serve({ limits: { maxMessagesPerSecond: 200 } });
  const seen = [];
  let turns = 0;
  server.handle(Note, ({ n }) => {
    if (seen.push({ n, turns }) > 200) setImmediate(() => turns++);
  });
  await (await socket()).end(numbered(Note, 300)).ended;
  expect(seen.map(({ n }) => n)).toEqual(range(300));
  expect(seen.at(-1).turns).toBeGreaterThan(0);
});

test('accepted sockets have keep-alive on, so a vanished peer frees its place', async (context) => {
  needs(context, "Linux's /proc", 'test', '-r', '/proc/net/tcp');
  const { server, socket, port } = await serve();
  await socket();
  await until(() => server.connections.length === 1);
  expect((await keepAliveOf(port, server.connections[0].remotePort)).server).toBeLessThanOrEqual(30);
});

test('with 40 descriptors and 50 clients the server lives, says so, and accepts again', async (context) => {
  needs(context, 'a POSIX shell', 'sh', '-c', 'ulimit -n 40');
  // `require` reads one file at a time; Node 20's `import` would open more at once than this limit allows.
  const program = `
    const { createServer } = require('tagwire');
    const { ZombieSighting } = require('tagwire/zombie');
    createServer().handle(ZombieSighting, () => {}).listen({ port: 0 }).then(({ port }) => console.log('%s', port));`;
  const child = spawn('sh', ['-c', 'ulimit -n 40 && exec "$0" -e "$1"', process.execPath, program]);
  onTestFinished(() => void child.kill());
  let log = '';
  child.stderr.on('data', (chunk) => {
    log += chunk;
  });
  const port = Number(
    await Promise.race([once(child.stdout, 'data'), once(child, 'exit').then(() => Promise.reject(log))]),
  );
  const peers = range(50).map(() =>
    net
      .connect(port, '127.0.0.1')
      .on('error', () => {})
      .resume(),
  );
  await until(() => log.includes('ulimit -n'));
  await Promise.all(peers.map((peer) => peer.closed || new Promise((resolve) => peer.end().on('close', resolve))));
  const client = await connect({ port, resend: true });
  client.send(ZombieSighting, { name: 'Kevin', longitude: 1, latitude: 2 });
  expect(await client.flush()).toMatchObject({ handled: 1 });
  await client.close();
});

test('a small message in a large frame is charged for the memory that it keeps', async () => {
  const { server, socket } = await serve({ limits: { maxBufferedBytes: 4 * MIB } });
  server.handle(Note, () => gate());
  const padded = rawFrame(0xffff0000, Buffer.concat([hex('100a 7a 808040'), Buffer.alloc(MIB)]));
  (await socket()).write(Buffer.concat(Array(10).fill(padded)));
  await until(() => server.stats().bufferedBytes > 3 * MIB && server.stats().received >= 3);
  expect(server.stats().received).toBe(3);
});

test('while an answer is awaited, reading ahead stops at the budget, and for a request that was given up it stops at once', async () => {
  const { server, socket } = await serve({ limits: { maxBufferedBytes: MIB } });
  server.handle(Login, (_login, connection) => connection.request(Ping, {}));
  const timedOut = gate();
  server.handle(Note, (_note, connection) =>
    connection.request(Ping, {}, { timeoutMs: 1 }).catch(timedOut.open).then(gate),
  );
  const [late, flushing] = [await socket(), await socket()];
  late.write(frame(Note));
  await timedOut;
  late.write(numbered(Note, 5000));
  await until(() => server.stats().received > 100);
  expect(server.stats().received).toBeLessThan(1000);
  flushing.write(Buffer.concat([frame(Login), ...Array(100_000).fill(rawFrame(0xffff0002))]));
  await until(() => server.stats().bufferedBytes >= MIB);
  expect(server.stats().bufferedBytes).toBeLessThan(MIB + 1000);
});

test("the time for which a login waits on the server does not count against its peer's claim", async () => {
  const { server, client } = await serve({ limits: { claimTimeoutMs: 200 } });
  server.handle(Login, ({ user }, connection) => delay(600).then(() => connection.claim(user)));
  await (await client()).request(Login, { user: 'ann' });
  expect(server.find('ann')?.closed).toBe(false);
});
