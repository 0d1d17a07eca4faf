import { connect } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Note, Ping, Pong } from '../support/messages.js';
import { frame, framesIn, gate, numbered, range, serve, until } from '../support/sockets.js';

const MIB = 1024 * 1024;

describe.each([{ secure: false }, { secure: true }])('sockets and load (TLS: $secure)', (transport) => {
  test('10,000 frames from a peer that closed without reading all reach a slow handler', async () => {
    const { server, socket, closes } = await serve({}, transport);
    const seen = [];
    server.handle(Note, async ({ n }) => {
      await new Promise(setImmediate);
      seen.push(n);
    });
    const peer = await socket();
    peer.end(numbered(Note, 10_000), () => peer.destroy());
    await until(() => closes.length === 1);
    expect(seen).toEqual(range(10_000));
  });

  test('a peer that half-closes gets a late reply, and then FIN', async () => {
    const { server, socket, closes } = await serve({}, transport);
    server.handle(Ping, async ({ n }) => delay(20, { n }));
    const peer = await socket();
    await peer.end(frame(Ping, { n: 7 })).gone;
    expect(peer.received()).toEqual(frame(Pong, { n: 7 }));
    await until(() => closes.length === 1);
    expect(closes).toEqual(['end']);
  });

  test('a reset before, inside or after a frame is one counted close, and the server goes on', async () => {
    const { server, socket, client, closes } = await serve({}, transport);
    server.handle(Note, () => {});
    const bytes = frame(Note, { text: 'hello' });
    for (const [index, size] of [0, 10, bytes.length].entries()) {
      const peer = await socket();
      await peer.put(bytes.subarray(0, size));
      await until(() => server.stats().connections === 1 && server.stats().received === (index === 2 ? 1 : 0));
      peer.reset();
      await until(() => closes.length === index + 1);
    }
    const counted = server.stats().closes;
    // To Node, a reset that comes with data can look like a clean end.
    expect((counted.reset ?? 0) + (counted.truncated_frame ?? 0)).toBe(3);
    await (await client()).request(Note, {});
    expect(server.stats()).toMatchObject({ received: 2, handled: 2 });
  });

  test('frames that were read are handled after a reset', async () => {
    const { server, socket, closes } = await serve({}, transport);
    const [blocked, seen, aborted] = [gate(), [], []];
    server.handle(Note, async ({ n }, _connection, { signal }) => {
      await blocked;
      seen.push(n);
      aborted.push(signal.aborted);
    });
    const peer = await socket();
    await peer.put(numbered(Note, 100));
    await until(() => server.stats().received === 100);
    peer.reset();
    await until(() => server.connections.length === 0);
    expect(closes).toEqual([]);
    blocked.open();
    await until(() => closes.length === 1);
    expect([seen, aborted.includes(true), closes]).toEqual([range(100), false, ['reset']]);
  });

  test.each(['connection', 'none'])('a channel of 8 never holds more, with ordering %s', async (ordering) => {
    const { server, socket } = await serve({}, transport);
    const [blocked, seen] = [gate(), []];
    let deepest = 0;
    const handler = async ({ n }) => {
      await blocked;
      if (n % 50 === 0) deepest = Math.max(deepest, server.stats().types['test.Note'].queued);
      seen.push(n);
    };
    server.handle(Note, handler, { capacity: 8, concurrency: 1, ordering });
    const peer = await socket();
    peer.end(numbered(Note, 6000));
    await until(() => server.stats().received > 9);
    expect(server.stats().received).toBeLessThan(1000);
    blocked.open();
    await peer.ended;
    expect([seen, deepest]).toEqual([range(6000), ordering === 'none' ? 8 : 0]);
  });

  test('a sender that the server has paused outlasts its idle and frame deadlines', async () => {
    const { server, socket, closes } = await serve({ limits: { idleTimeoutMs: 300, frameTimeoutMs: 300 } }, transport);
    const seen = [];
    server.handle(Note, async ({ n }) => {
      if (n === 0) await delay(1000);
      seen.push(n);
    });
    await (await socket()).end(numbered(Note, 20_000)).ended;
    await until(() => closes.length === 1);
    expect([seen, closes]).toEqual([range(20_000), ['end']]);
  });

  test('a peer that asks and never reads is paused and then closed, and others are served', async () => {
    const { server, socket, client, closes } = await serve({ limits: { writeTimeoutMs: 500 } }, transport);
    const data = new Uint8Array(10_000);
    let mostUnsent = 0;
    server.handle(Ping, ({ n }) => {
      mostUnsent = Math.max(mostUnsent, server.stats().unsentBytes);
      return { n, data };
    });
    (await socket({ reading: false })).write(numbered(Ping, 5000));
    await until(() => server.stats().unsentBytes >= MIB / 2);
    expect(await (await client()).request(Ping, { n: 1 })).toMatchObject({ n: 1 });
    await until(() => closes.length === 1);
    expect(closes).toEqual(['slow_reader']);
    expect(mostUnsent).toBeLessThan(MIB);
    expect(server.stats().unsentBytes).toBe(0);
  });

  test('a peer that reads late gets every reply, in order', async () => {
    const { server, socket } = await serve({}, transport);
    server.handle(Ping, ({ n }) => ({ n, data: new Uint8Array(10_000) }));
    const peer = await socket({ reading: false });
    peer.end(numbered(Ping, 3000));
    await until(() => server.stats().unsentBytes >= MIB / 2);
    await peer.resume().ended;
    expect(framesIn(peer.received()).map(({ payload }) => Pong.decode(payload).n)).toEqual(range(3000));
  });

  test('100 peers with most of a large frame stay within the budget, and all finish', async () => {
    const budget = 4 * MIB;
    const { server, socket, closes } = await serve({ limits: { maxBufferedBytes: budget } }, transport);
    let most = 0;
    server.handle(Note, async () => {
      most = Math.max(most, server.stats().bufferedBytes);
      await new Promise(setImmediate);
    });
    const bytes = frame(Note, { data: new Uint8Array(MIB / 2) });
    const peers = await Promise.all(range(100).map(() => socket()));
    for (const peer of peers) peer.write(bytes.subarray(0, -100));
    await until(() => server.stats().bufferedBytes > budget - MIB);
    for (const peer of peers) peer.end(bytes.subarray(-100));
    await until(() => closes.length === 100);
    expect(server.stats()).toMatchObject({ handled: 100, bufferedBytes: 0, closes: { end: 100 } });
    // A frame counts twice for the moment in which its reservation becomes a message.
    expect(most).toBeLessThanOrEqual(budget + bytes.length + 10_000);
  });

  test("each of 100 replies in a row is one write, so Nagle's delay cannot hold half of it", async () => {
    const { server, socket } = await serve({}, transport);
    server.handle(Ping, ({ n }) => ({ n }));
    const peer = await socket();
    for (const n of range(100)) {
      const reply = new Promise((resolve) => peer.once('data', resolve));
      peer.write(frame(Ping, { n }));
      expect(await reply).toEqual(frame(Pong, { n }));
    }
  });

  test('the replies to one read are combined', async () => {
    const { server, socket } = await serve({}, transport);
    server.handle(Ping, ({ n }) => ({ n }));
    const peer = await socket();
    let reads = 0;
    await peer.on('data', () => reads++).end(numbered(Ping, 500)).ended;
    expect(framesIn(peer.received())).toHaveLength(500);
    expect(reads).toBeLessThan(100);
  });

  test("a balancer's health check logs nothing above debug", async () => {
    const { server, port, lines } = await serve({}, transport);
    const [polite, abrupt] = [connect(port, () => polite.end()), connect(port, () => abrupt.resetAndDestroy())];
    await until(() => Object.values(server.stats().closes).reduce((sum, count) => sum + count, 0) === 2);
    expect(lines.map(({ level }) => level)).toEqual(['debug', 'debug']);
  });
});
