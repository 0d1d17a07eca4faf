import { readFileSync } from 'node:fs';
import { ZombieSighting } from 'tagwire/zombie';
import { describe, expect, test } from 'vitest';
import { Note } from '../support/messages.js';
import { frame, hex, numbered, range, rawFrame, serve, until } from '../support/sockets.js';

const cases = JSON.parse(readFileSync(new URL('../cases/zombie-frames.json', import.meta.url), 'utf8'));
const F = hex(cases[0].frame);

describe.each([{ secure: false }, { secure: true }])('frames on a socket (TLS: $secure)', (transport) => {
  async function collect(type, options = {}) {
    const harness = await serve(options, transport);
    const seen = [];
    harness.server.handle(type, (message) => void seen.push(message));
    return { ...harness, seen };
  }

  test("frames from Google's runtime arrive as instances, and the server writes nothing", async () => {
    const { socket, seen } = await collect(ZombieSighting);
    const peer = await socket();
    peer.end(Buffer.concat(cases.map((each) => hex(each.frame))));
    await peer.ended;
    expect(seen.map((each) => ZombieSighting.toJson(each))).toEqual(cases.map((each) => each.message));
    expect(seen.every((each) => each instanceof ZombieSighting)).toBe(true);
    expect(peer.received()).toHaveLength(0);
  });

  test('a phone writes length, type and payload apart, and closes without reading', async () => {
    const { socket, seen, closes, warnings } = await collect(ZombieSighting);
    const peer = await socket();
    for (const part of [F.subarray(0, 4), F.subarray(4, 8), F.subarray(8)]) await peer.put(part);
    peer.destroy();
    await until(() => closes.length === 1);
    expect(seen).toMatchObject([{ name: 'Kevin' }]);
    expect(warnings()).toEqual([]);
  });

  test('three frames sent a byte at a time arrive in order', async () => {
    const { socket, seen } = await collect(Note);
    const peer = await socket();
    for (const byte of numbered(Note, 3)) {
      await peer.put(Buffer.of(byte));
      await new Promise(setImmediate);
    }
    await peer.end().ended;
    expect(seen.map(({ n }) => n)).toEqual([0, 1, 2]);
  });

  test('100,000 empty frames in one write all arrive', async () => {
    const { socket, seen } = await collect(Note);
    const peer = await socket();
    await peer.end(Buffer.concat(Array(100_000).fill(frame(Note)))).ended;
    expect(seen).toHaveLength(100_000);
  });

  test('an empty payload is a default message at once, with the socket left open', async () => {
    const { socket, seen } = await collect(Note);
    (await socket()).write(rawFrame(Note.id));
    await until(() => seen.length === 1);
    expect(seen[0]).toEqual(new Note());
  });

  test.each(['80000000', 'ffffffff', '00400001'])('a length of %s closes on the header alone', async (length) => {
    const { server, socket, seen, closes, warnings } = await collect(ZombieSighting);
    const peer = await socket();
    peer.write(Buffer.concat([F, hex(`${length} 00000001`)]));
    await peer.ended;
    expect(server.stats().bufferedBytes).toBe(0);
    await peer.end().gone;
    await until(() => closes.length === 1);
    expect([seen.length, closes]).toEqual([1, ['frame_too_large']]);
    expect(warnings()[0].msg).toMatch(`${Number.parseInt(length, 16)} bytes, and maxFrameBytes is 4194304`);
  });

  test('a payload of exactly the limit is accepted, in a plain frame and in a call', async () => {
    const { client, seen } = await collect(Note);
    const data = new Uint8Array(4 * 1024 * 1024 - 5).fill(7);
    expect(Note.encode({ data })).toHaveLength(4 * 1024 * 1024);
    const sender = await client();
    sender.send(Note, { data });
    await sender.request(Note, { data });
    expect(seen.map((each) => Buffer.compare(each.data, data))).toEqual([0, 0]);
  });

  test('an unknown type fails alone, and the log names it', async () => {
    const { socket, seen, failures, warnings } = await collect(ZombieSighting);
    await (await socket()).end(Buffer.concat([F, rawFrame(999, hex('0801')), F])).ended;
    expect(seen).toHaveLength(2);
    expect(failures).toMatchObject([{ code: 'unknown_type', id: 999, type: undefined, payload: Uint8Array.of(8, 1) }]);
    expect(warnings()[0].msg).toMatch('999');
  });

  test('half a frame and then FIN delivers nothing, and the log says how much came', async () => {
    const { socket, seen, closes, warnings } = await collect(ZombieSighting);
    (await socket()).end(F.subarray(0, 20));
    await until(() => closes.length === 1);
    expect([seen, closes]).toEqual([[], ['truncated_frame']]);
    expect(warnings()[0].msg).toMatch("20 of a frame's 53 bytes");
  });

  test('kept bytes and strings do not change, and hold only their own memory', async () => {
    const { socket, seen } = await collect(Note);
    const peer = await socket();
    await peer.put(frame(Note, { text: 'kept for a long while', data: Uint8Array.of(1, 2, 3) }));
    await peer.end(Buffer.concat(range(1000).map(() => frame(Note, { data: new Uint8Array(50).fill(9) })))).ended;
    expect(seen[0]).toMatchObject({ text: 'kept for a long while', data: Uint8Array.of(1, 2, 3) });
    expect(seen[0].data.buffer.byteLength).toBe(3);
  });
});

test.for([
  ['an unknown first header', 'a55a0107000a0576616e2d3799c6', true],
  ['a first header with a likely cause', '020000000100000008010000', false],
  ['a bad header after a good frame', `${frame(Note).toString('hex')}a55a0107000a0576`, false],
])('only an unexplained first header points to decode --guess: %s', async ([, bytes, points]) => {
  const { server, socket, warnings } = await serve();
  server.handle(Note, () => {});
  (await socket()).write(hex(bytes));
  await until(() => warnings().length > 0);
  expect(JSON.stringify(warnings())).toContain('a header announces');
  expect(JSON.stringify(warnings()).includes('decode --guess')).toBe(points);
});
