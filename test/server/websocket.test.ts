import { once } from 'node:events';
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { Note, Ping, Pong } from '../support/messages.js';
import { ca, frame, gate, numbered, range, rawFrame, recorder, serve, until } from '../support/sockets.js';

const PAGE = 'https://app.example';

async function serveWebSocket(options = {}, listen = {}) {
  const harness = await serve(options, { websocket: { origins: [PAGE] }, ...listen });
  const { server, port } = harness;
  const url = `${listen.secure ? 'wss' : 'ws'}://127.0.0.1:${port}/any?token=secret`;
  const notes = [];
  server.handle(Ping, ({ n }) => ({ n }));
  server.handle(Note, ({ n }) => void notes.push(n));
  const client = (more = {}) => harness.client({ host: undefined, port: undefined, url, ...more });

  /** ws's own client. `closed` resolves with the close code and reason. */
  async function webSocket(more = {}) {
    const socket = new WebSocket(url, { ca, ...more });
    onTestFinished(() => socket.terminate());
    const closed = new Promise((resolve) => socket.on('close', (code, reason) => resolve([code, String(reason)])));
    await once(socket, 'open');
    return Object.assign(socket, { closed });
  }

  const bystander = await client();
  /** The trouble has cost its own connection alone. */
  const stillServes = async () => expect(await bystander.request(Ping, { n: 1 })).toEqual(new Pong({ n: 1 }));
  const warned = async (reason) => (await until(() => harness.warnings().find((line) => line.reason === reason))).msg;
  return { ...harness, url, notes, client, webSocket, stillServes, warned };
}

const upgrade = (...lines) =>
  ['GET / HTTP/1.1', 'Host: x', 'Upgrade: websocket', 'Connection: Upgrade', ...lines, '', ''].join('\r\n');
const HANDSHAKE = ['Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==', 'Sec-WebSocket-Version: 13'];
/** The start of a binary message, with a mask of zeros. */
const messageStart = (size) => Buffer.of(0x82, 0xfe, size >> 8, size & 255, 0, 0, 0, 0);

async function upgraded(socket) {
  const raw = await socket();
  raw.write(upgrade(...HANDSHAKE));
  await until(() => raw.received().includes('101 Switching'));
  return raw;
}

describe.each([false, true])('with TLS %s', (secure) => {
  test('messages arrive in order, large or small, and close still collects the replies', async () => {
    const { server, client, notes, closes } = await serveWebSocket({}, { secure });
    const own = await client();
    expect(server.connections[1].remoteAddress).toBe('127.0.0.1');
    for (const n of range(50_000)) if (!own.send(Note, { n })) await own.drained();
    const reply = own.request(Ping, { n: 2 });
    await own.close();
    expect([await reply, notes]).toEqual([new Pong({ n: 2 }), range(50_000)]);
    await until(() => closes.length === 1);
    expect(closes).toEqual(['end']);
  });

  test('a message may hold several frames, part of one, or nothing', async () => {
    const { webSocket, notes } = await serveWebSocket({}, { secure });
    const socket = await webSocket({ origin: PAGE });
    const bytes = numbered(Note, 3);
    for (const part of [bytes.subarray(0, 3), Buffer.alloc(0), bytes.subarray(3)]) socket.send(part);
    socket.ping();
    await once(socket, 'pong');
    await until(() => notes.length === 3);
    expect(notes).toEqual([0, 1, 2]);
  });

  test('a text message is refused, after the frames before it', async () => {
    const { webSocket, notes, closes, stillServes } = await serveWebSocket({}, { secure });
    const socket = await webSocket();
    for (const message of [frame(Note, { n: 1 }), 'hello', frame(Note, { n: 2 })]) socket.send(message);
    expect(await socket.closed).toEqual([1003, expect.stringContaining('binary messages')]);
    await stillServes();
    expect([notes, closes]).toEqual([[1], ['bad_websocket']]);
  });

  test('a huge message is refused at its header', async () => {
    const { socket, warned, stillServes } = await serveWebSocket({}, { secure });
    const raw = await upgraded(socket);
    raw.write(Buffer.of(0x82, 0xff, 0, 0, 0, 0, 0x40, 0, 0, 0, 0, 0, 0, 0));
    await raw.ended;
    expect(raw.received().subarray(-2).readUInt16BE()).toBe(1009);
    expect(await warned('frame_too_large')).toContain('limits.maxFrameBytes');
    await stillServes();
  });

  test.for([
    ['a foreign origin', upgrade(...HANDSHAKE, 'Origin: https://app.example.evil'), 403, 'bad_origin', /origins/],
    ['a sandboxed page', upgrade(...HANDSHAKE, 'Origin: null'), 403, 'bad_origin', /origins/],
    ['two origins', upgrade(...HANDSHAKE, 'Origin: https://b', `origin: ${PAGE}`), 403, 'bad_origin', /origins/],
    ['a plain request', 'GET / HTTP/1.1\r\nHost: x\r\n\r\n', 426, 'http_request', /only WebSockets/],
    ['an upgrade with no key', upgrade(HANDSHAKE[1]), 400, 'bad_websocket', /Sec-WebSocket-Key/],
    ['endless headers', upgrade(`Cookie: ${'x'.repeat(16_400)}`), 400, 'bad_websocket', /over 16384 bytes/],
    ['plain frames', numbered(Note, 3), 400, 'bad_websocket', /sends plain frames/],
  ])('%s gets a clear refusal', async ([, opening, status, reason, advice]) => {
    const { server, socket, warned, stillServes } = await serveWebSocket({}, { secure });
    const raw = await socket();
    raw.write(opening);
    await raw.ended;
    expect(String(raw.received())).toMatch(new RegExp(`^HTTP/1.1 ${status} [^]*${advice.source}`));
    expect(await warned(reason)).toMatch(advice);
    expect(server.connections.length).toBe(1);
    await stillServes();
  });

  test('shutdown answers what was read, closes cleanly, and drops a stalled upgrade', async () => {
    const { server, socket, webSocket, client, lines } = await serveWebSocket({}, { secure });
    const [stalled, plain, own] = [await socket(), await webSocket(), await client()];
    await stalled.put('GET / HT');
    const [started, release] = [gate(), gate()];
    server.use((next) => async (message, connection, context) => {
      started.open();
      await release;
      return next(message, connection, context);
    });
    const reply = own.request(Ping, { n: 5 });
    await started;
    const stopped = server.shutdown();
    await stalled.ended;
    release.open();
    expect([await reply, await plain.closed]).toEqual([new Pong({ n: 5 }), [1000, '']]);
    await stopped;
    expect(lines.filter(({ level }) => level === 'warn')).toEqual([]);
  });
});

test('a stalled upgrade is closed after handshakeTimeoutMs, and counts as a connection until then', async () => {
  const { socket, url, warned, stillServes } = await serveWebSocket({
    limits: { handshakeTimeoutMs: 2000, maxConnections: 2 },
  });
  const raw = await socket();
  await raw.put('GET / HTTP/1.1\r\n');
  await expect(connect({ url })).rejects.toMatchObject({ code: 'connect_failed' });
  await warned('too_many_connections');
  expect(await warned('handshake_timeout')).toContain('WebSocket upgrade');
  await stillServes();
});

test('a message that is never finished is closed after frameTimeoutMs, but pings are not', async () => {
  const { socket, webSocket, warned, closes } = await serveWebSocket({ limits: { frameTimeoutMs: 300 } });
  const pinging = await webSocket();
  pinging.ping('abc');
  await once(pinging, 'pong');
  (await upgraded(socket)).write(Buffer.concat([messageStart(1000), Buffer.alloc(10)]));
  expect(await warned('frame_timeout')).toContain('WebSocket message');
  expect(closes).toEqual(['frame_timeout']);
});

test('unfinished messages are held to maxBufferedBytes, at the cost of the largest', async () => {
  const { socket, warned, closes, stillServes } = await serveWebSocket({ limits: { maxBufferedBytes: 70_000 } });
  const [large, small] = [await upgraded(socket), await upgraded(socket)];
  await large.put(Buffer.concat([messageStart(65_000), Buffer.alloc(60_000)]));
  await small.put(Buffer.concat([messageStart(65_000), Buffer.alloc(20_000)]));
  await large.ended;
  expect(await warned('frame_too_large')).toContain('maxBufferedBytes');
  await stillServes();
  expect(closes.length).toBe(1);
});

test.for([
  ['a frame over the limit', (socket) => socket.send(rawFrame(Note.id, Buffer.alloc(200))), 'frame_too_large'],
  [
    'a frame that is cut short',
    (socket) => socket.send(frame(Note).subarray(0, 5), () => socket.close()),
    'truncated_frame',
  ],
  ['an unmasked message', (socket) => socket.send(frame(Note), { mask: false }), 'bad_websocket'],
  ['a socket that is dropped', (socket) => socket.terminate(), 'reset'],
])('%s closes its connection alone', async ([, act, reason]) => {
  const { webSocket, closes, stillServes } = await serveWebSocket({ limits: { maxFrameBytes: 100 } });
  act(await webSocket());
  await until(() => closes.length === 1);
  expect(closes).toEqual([reason]);
  await stillServes();
});

test('a peer that does not read is closed as slow_reader', async () => {
  const { server, webSocket, closes } = await serveWebSocket({ limits: { maxWriteBytes: 1 << 20 } });
  (await webSocket()).pause();
  const [, connection] = server.connections;
  await until(() => {
    for (const n of range(20_000)) connection.send(Note, { n });
    return closes.length === 1;
  });
  expect(closes).toEqual(['slow_reader']);
});

test("a close aborts the connection's signal under a waiting handler, and what was sent is still handled", async () => {
  const { server, webSocket, notes, closes } = await serveWebSocket();
  server.use((next) => async (message, connection, context) => {
    if (!connection.signal.aborted) await once(connection.signal, 'abort');
    return next(message, connection, context);
  });
  const socket = await webSocket();
  socket.send(numbered(Note, 100));
  socket.close();
  await until(() => closes.length === 1);
  expect([notes, closes]).toEqual([range(100), ['end']]);
});

test('the upgrade may follow a PROXY header', async () => {
  const { server, socket } = await serve({}, { proxyProtocol: true, websocket: { origins: ['*'] } });
  (await socket()).write(`PROXY TCP4 192.0.2.7 192.0.2.1 1234 80\r\n${upgrade(...HANDSHAKE, 'Origin: https://any')}`);
  await until(() => server.connections.length === 1);
  expect(server.connections[0].remoteAddress).toBe('192.0.2.7');
});

test('origins are compared as a browser writes them', async () => {
  const origins = ['HTTPS://App.Example:443/', ' capacitor://localhost'];
  const { webSocket } = await serveWebSocket({}, { websocket: { origins } });
  for (const origin of [PAGE, 'capacitor://localhost']) await webSocket({ origin });
  await expect(webSocket({ origin: 'http://app.example' })).rejects.toThrow('403');
});

test.for([
  true,
  {},
  { origins: PAGE },
  { origin: [PAGE] },
  ...['app.example', 'localhost:3000', `${PAGE}/page`, 'https://*.example', 'wss://a', 'null'].map((each) => ({
    origins: [each],
  })),
])('listen refuses websocket: %j', async (websocket) => {
  const listening = createServer({ logger: recorder().logger }).listen({ port: 0, websocket });
  await expect(listening).rejects.toMatchObject({ code: 'bad_option', message: expect.stringContaining('origins') });
});

test.for([
  { url: 'localhost:80' },
  { url: '' },
  { url: 'ws://localhost', port: 1 },
  { url: 'ws://localhost', tls: true },
])('connect refuses %j', (options) => expect(connect(options)).rejects.toMatchObject({ code: 'bad_option' }));

test("a failed dial says why, and does not show the URL's query", async () => {
  const { port } = await serve();
  const error = await connect({ url: `ws://127.0.0.1:${port}/?token=secret` }).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'connect_failed', message: expect.stringContaining('listens with websocket') });
  expect(error.message).not.toContain('secret');
});
