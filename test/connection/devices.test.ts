import { loadSchema, StatusError, TagwireError } from 'tagwire';
import { ZombieSighting } from 'tagwire/zombie';
import { describe, expect, test } from 'vitest';
import { encrypted } from '../../examples/cipher/framing.js';
import withPreamble, { schema as calls } from '../../examples/preamble/framing.js';
import cases from '../cases/layouts.json' with { type: 'json' };
import { Note, Ping, Pong } from '../support/messages.js';
import { gate, hex, range, recorder, serve, until } from '../support/sockets.js';
import { modelFrame } from '../wire/model.js';
import { bareServer } from './support.js';

const CRC = '0xa55a,type:u8,len:u16le,payload,crc:u16le=crc16-ccitt-false@type..payload';
const COBS = 'cobs,type:u8,payload,crc:u16be=crc16-ccitt-false';
const note = (layout, n, more = {}) => modelFrame(layout, Note.encode({ n, ...more }), { type: Note.id });
const flipped = (frame) => Buffer.from(frame.with(-4, frame.at(-4) ^ 0x40));

async function collecting(listen, options = {}) {
  const harness = await serve(options, listen);
  const seen = [];
  harness.server.handle(Note, ({ n }) => void seen.push(n));
  return { ...harness, seen, codes: () => harness.failures.map(({ code }) => code) };
}

describe.each(cases)('$layout', ({ layout, header, message, frame }) => {
  const sighting = ZombieSighting.fromJson(message);

  test('is read from a backlog, and written by a reply, a push, a broadcast and a client', async () => {
    const { server, socket, client, failures } = await serve({}, { layout });
    const [held, seen] = [gate(), []];
    server.handle(ZombieSighting, async (got, connection, context) => {
      seen.push([got, context.header]);
      await held;
      context.reply(ZombieSighting, got);
      connection.send(ZombieSighting, got, { header });
    });
    const peer = await socket();
    peer.write(hex(frame.repeat(3)));
    await until(() => server.stats().received === 3);
    held.open();
    await peer.end().ended;
    expect(peer.received().toString('hex')).toBe(frame.repeat(6));
    expect([seen, failures]).toEqual([Array(3).fill([sighting, header ?? {}]), []]);

    const port = await bareServer((far) => far.on('data', (bytes) => seen.push(bytes.toString('hex'))));
    (await client({ port })).send(ZombieSighting, sighting, { header });
    await until(() => seen.length === 4);
    expect(seen[3]).toBe(frame);

    const pushes = (await client()).channel(ZombieSighting);
    await until(() => server.connections.length === 1);
    server.group('all').add(server.connections[0]);
    server.group('all').broadcast(ZombieSighting, sighting);
    for await (const { message } of pushes) return void expect(message).toEqual(sighting);
    expect.unreachable();
  });
});

describe('a wrong checksum', () => {
  test('closes a connection that cannot resync, after the frames before it', async () => {
    const { socket, seen, closes } = await collecting({ layout: CRC });
    await (await socket()).end(Buffer.concat([note(CRC, 1), flipped(note(CRC, 2)), note(CRC, 3)])).ended;
    await until(() => closes.length > 0);
    expect([seen, closes]).toEqual([[1], ['bad_checksum']]);
  });

  test.each([
    'u16le=crc16-modbus@type..payload',
    'u16be=crc16-ccitt-false@type..payload',
    'u16le=crc16-ccitt-false',
    'u16be=crc16-x25@payload',
  ])('names %s where that would fit', async (sum) => {
    for (const resync of [false, true]) {
      const { socket, warnings } = await collecting({ layout: CRC, resync });
      (await socket()).end(note(CRC.replace(/crc:.*/, `crc:${sum}`), 1));
      await until(() => warnings().length > 0);
      expect(warnings()[0].msg).toContain(`crc:${sum} would fit`);
    }
  });

  test.each([CRC, COBS, COBS.replace('cobs', 'hdlc')])(
    "fails alone in %s, behind a modem's greeting",
    async (layout) => {
      const { server, socket, seen, closes } = await collecting({ layout, resync: true });
      const peer = await socket();
      peer.write(Buffer.concat([Buffer.from('CONNECT 9600\r\n'), note(layout, 1)]));
      await until(() => seen.length === 1);
      const before = server.stats().failures.bad_checksum ?? 0;
      await peer.end(Buffer.concat([flipped(note(layout, 2)), note(layout, 3)])).ended;
      await until(() => closes.length > 0);
      expect([seen, closes, server.stats().failures]).toEqual([[1, 3], ['end'], { bad_checksum: before + 1 }]);
    },
  );

  test("gives no caller another's answer, where only their order tells them apart", async () => {
    const { client } = await serve({}, { layout: COBS });
    const pong = (n) => modelFrame(COBS, Pong.encode({ n }), { type: Pong.id });
    const port = await bareServer((far) =>
      far.once('data', () => far.write(Buffer.concat([flipped(pong(1)), pong(2)]))),
    );
    const asker = await client({ port });
    const outcomes = await Promise.allSettled([1, 2].map((n) => asker.request(Ping, { n })));
    expect(outcomes.map(({ reason }) => reason?.message)).toEqual(Array(2).fill(expect.stringContaining('damaged')));
  });
});

test('the frames behind a damaged length arrive at frameTimeoutMs, and the connection stays', async () => {
  const { socket, seen, codes, closes } = await collecting(
    { layout: CRC, resync: true },
    { limits: { frameTimeoutMs: 40 } },
  );
  (await socket()).write(Buffer.concat([hex('a55a 0a ffff'), note(CRC, 1), note(CRC, 2)]));
  await until(() => seen.length === 2);
  expect([codes(), closes]).toEqual([['bad_checksum'], []]);
});

test('meshtastic takes a length over 512 as noise, and sends none', async () => {
  const { socket, client, seen } = await collecting({ layout: 'meshtastic', route: { message: Note } });
  const frames = range(100).map((n) => note('0x94c3,len:u16be', n));
  await (await socket()).end(Buffer.concat([Buffer.from('INFO —é ok\n'), ...frames])).ended;
  expect(seen).toEqual(range(100));
  const sender = await client();
  expect(() => sender.send(Note, { data: new Uint8Array(512) })).toThrow('over 512 bytes');
});

describe.each([COBS, 'slip,type:u8', CRC.replace('u16le', 'u32le')])('memory in %s', (layout) => {
  test('is bounded for frames that never end, and is given back', async () => {
    const limits = { maxFrameBytes: 2 ** 20, maxBufferedBytes: 4 * 2 ** 20 };
    const { server, socket, seen } = await collecting({ layout, resync: true }, { limits });
    const frame = note(layout, 7, { data: Buffer.alloc(900_000, 0x41) });
    const peers = await Promise.all(range(24).map(() => socket()));
    for (const peer of peers) peer.write(frame.subarray(0, -1));
    await until(() => server.stats().bufferedBytes > 2 ** 21);
    (await socket()).write(note(layout, 1));
    await until(() => seen.length === 1);
    let most = 0;
    for (const peer of peers) peer.write(frame.subarray(-1));
    await until(() => {
      most = Math.max(most, server.stats().bufferedBytes);
      return seen.length === 25;
    });
    expect(most).toBeLessThan(2 * limits.maxBufferedBytes);
    await until(() => server.stats().bufferedBytes === 0);
  });
});

test('a field that looks computed is still echoed, with one warning', async () => {
  const layout = 'rest:u32be,size:u32be,type:u8';
  const { server, socket, warnings } = await serve({}, { layout });
  server.handle(Ping, () => ({}));
  for (const peer of [await socket(), await socket()]) {
    await peer.end(hex('00000007 00000002 0b 0801')).ended;
    expect(peer.received()).toEqual(hex('00000005 00000002 0c'));
  }
  expect(warnings().map(({ msg }) => msg)).toEqual([expect.stringContaining('write size:u32be=len')]);
});

test("one frame's header is checked, sent, and shown to match", async () => {
  const { server, client } = await serve({}, { layout: 'len:u8,type:u8,flags:u8,seq:u8' });
  const seen = [];
  server.handle(Ping, ({ n }, _, { header }) => seen.push(header) && { n });
  const asker = await client();
  await asker.request(Ping, {}, { header: { flags: 4 } });
  const open = asker.request(Ping, {}, { header: { seq: 99 } });
  await expect(asker.request(Ping, {}, { header: { seq: 99 } })).rejects.toThrow('still open');
  await open;
  const match = (_, header) => header.flags === 5;
  expect(await asker.request(Ping, { n: 3 }, { header: { flags: 5 }, match })).toMatchObject({ n: 3 });
  expect(seen).toEqual([
    { flags: 4, seq: 1 },
    { flags: 0, seq: 99 },
    { flags: 5, seq: 0 },
  ]);
  expect(() => asker.send(Ping, {}, { header: { flag: 1 } })).toThrow('did you mean "flags"');
  expect(() => asker.send(Ping, {}, { header: { flags: 256 } })).toThrow('holds 0 to 255');
});

test('a wrapper with no oneof routes its message fields, and writes its type', async () => {
  const { type } = await loadSchema({
    proto: new URL('bare.proto', import.meta.url),
    ids: { Ping: 40 },
    replies: { Connect: 'Connected' },
  });
  const [Command, layout] = [type('Command'), 'rest:u32be,size:u32be=len'];
  const { server, socket, client } = await serve(
    {},
    { layout, route: { oneof: Command, typeField: 'type', echo: ['seq'] } },
  );
  const whole = [];
  server.handle(type('Connect'), ({ version }) => ({ version }));
  server.handle(Command, (command, connection) => void (whole.push(command) && connection.send(type('Ping'), {})));
  const frameOf = (init) => modelFrame(layout, Command.encode(init));
  const peer = await socket();
  const several = { type: 2, connect: {}, ping: {} };
  await peer.end(Buffer.concat([frameOf({ type: 2, connect: { version: 'a' }, history: [{}] }), frameOf(several)]))
    .ended;
  expect(whole).toMatchObject([several]);
  expect(peer.received().toString('hex')).toMatch(/^\w{16}0803(2800)?1a030a0161\w{16}08282200$/);
  expect(await (await client()).request(type('Connect'), { version: 'b' })).toMatchObject({ version: 'b' });
});

describe('a Framing', () => {
  /** `ab`, a sequence number, the type, the length, the payload and its first byte again. */
  const framing = {
    echo: { seq: 255 },
    measure: (bytes) =>
      bytes[0] === 0xee ? { skip: 300 } : bytes[0] !== 0xab ? { skip: 1 } : bytes.length < 4 ? undefined : 5 + bytes[3],
    unpack(frame) {
      if (frame.at(-1) !== frame[4]) throw new TagwireError('bad_checksum', 'the check byte is wrong');
      return frame[2] === 0 ? undefined : { type: frame[2], header: { seq: frame[1] }, payload: frame.subarray(4, -1) };
    },
    pack: ({ id, payload, header }) =>
      Buffer.from([0xab, header?.seq ?? 0, id, payload.length, ...payload, payload[0]]),
  };

  test('skips noise, also past what has come, drops what is no message, and fails a damaged frame alone', async () => {
    const { server, socket, seen, codes } = await collecting({ layout: framing });
    const peer = await socket();
    peer.write(hex('0102 ab000a02080108 ee'));
    await until(() => server.stats().handled === 1);
    await peer.end(Buffer.concat([Buffer.alloc(299, 0xab), hex('ab00000000 ab000a02080209 ab000a02080308')])).ended;
    expect([seen, codes()]).toEqual([[1, 3], ['bad_checksum']]);
  });

  test('with echo gives each caller its own answer, and a failed request fails alone', async () => {
    const { server, client, closes } = await serve({}, { layout: framing });
    const first = gate();
    const answer = async ({ n }) => {
      if (n === 3) throw new StatusError('denied');
      if (n === 1) await first;
      return { n };
    };
    server.handle(Ping, answer, { ordering: 'none', concurrency: 4 });
    const asker = await client();
    const slow = asker.request(Ping, { n: 1 });
    await expect(asker.request(Ping, { n: 3 }, { timeoutMs: 20 })).rejects.toMatchObject({ code: 'timeout' });
    expect((await asker.request(Ping, { n: 2 })).n).toBe(2);
    first.open();
    expect([(await slow).n, closes]).toEqual([1, []]);
  });

  test('whose factory throws turns that one peer away', async () => {
    let made = 0;
    const { socket, seen, warnings } = await collecting({ layout: () => (made++ === 0 ? undefined : framing) });
    await (await socket()).ended;
    await (await socket()).end(hex('ab000a02080108')).ended;
    expect([seen, warnings()[0].msg]).toEqual([[1], expect.stringContaining('measure, unpack and pack')]);
  });

  test('with a preamble reads it once for each connection, and refuses another', async () => {
    const { server, client, socket, closes } = await serve({}, { layout: withPreamble });
    server.handle(calls.type('Get'), ({ key }) => ({ text: key }));
    for (const asker of [await client(), await client()]) {
      const answers = await Promise.all(['a', 'b'].map((key) => asker.request(calls.type('Get'), { key })));
      expect(answers).toMatchObject([{ text: 'a' }, { text: 'b' }]);
    }
    (await socket()).end('DEMO\x02');
    await until(() => closes.includes('bad_header'));
  });

  test('with a cipher frames broadcasts and queued messages for each connection', async () => {
    const layout = encrypted(Buffer.alloc(32, 1));
    const onConnect = (connection) => void server.group('all').add(connection);
    const { server, client, seen, closes } = await collecting({ layout }, { onConnect });
    const [lost, pushed] = [gate(), []];
    const reconnecting = await client({ reconnect: { minDelayMs: 5 }, onDisconnect: lost.open });
    for (const each of [reconnecting, await client()]) each.handle(Note, ({ n }) => void pushed.push(n));
    reconnecting.send(Note, { n: 1 });
    await until(() => seen.length === 1);
    server.connections[0].destroy();
    await lost;
    for (const n of [2, 3]) reconnecting.send(Note, { n });
    await until(() => seen.length === 3);
    for (const n of [8, 9]) expect(server.group('all').broadcast(Note, { n })).toBe(2);
    await until(() => pushed.length === 4);
    expect([seen, pushed.sort()]).toEqual([
      [1, 2, 3],
      [8, 8, 9, 9],
    ]);

    (await client({ layout: encrypted(Buffer.alloc(32, 2)), logger: recorder().logger })).send(Note, { n: 4 });
    await until(() => closes.includes('bad_header'));
    expect(seen).toHaveLength(3);
  });
});
