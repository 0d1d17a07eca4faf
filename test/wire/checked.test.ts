import { deepStrictEqual, ok } from 'node:assert';
import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Writer } from '../../src/codec/writer.js';
import { rawType } from '../../src/schema/message-type.js';
import { ALGORITHMS, algorithmOf, overlappingSummer, sumOf } from '../../src/wire/checksums.js';
import { createFrame } from '../../src/wire/frame.js';
import { parseLayout } from '../../src/wire/items.js';
import { Layout, layoutOf } from '../../src/wire/layout.js';
import { STUFFINGS } from '../../src/wire/stuffing.js';
import cases from '../cases/layouts.json' with { type: 'json' };
import { hex, range } from '../support/sockets.js';
import { root } from '../support/typescript.js';
import { checkedLayouts, modelFrame, ownFrame, STUFF, SUMS } from './model.js';
import { damage, edits, FUZZ, layouts, outcome, piecesOf, readAll, readerOf, splits, viewOf } from './support.js';

const timeout = 60_000 + FUZZ.numRuns * 5;
const uncompiled = (text) => new Layout(parseLayout(text));
const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 0xc0, 0xdb, 0xdc, 0x7e, 0x7d, 0xa5, 0x5a, 2));
const contents = fc.array(byte, { maxLength: 24 }).map((bytes) => Buffer.from(bytes));
const drafts = fc.array(fc.tuple(contents, fc.nat(200), fc.nat(65_535)), { maxLength: 4 });

/** Reads to the end of the input. */
function readToEnd(reader, chunks) {
  const { frames, code } = readAll(reader, chunks);
  if (code !== undefined) return { frames, code };
  const last = readAll({ push: () => reader.end(), next: (frame) => reader.next(frame) }, [0]);
  return { frames: [...frames, ...last.frames], code: last.code };
}

const payloadsOf = ({ frames }) => frames.flatMap(({ payload }) => payload ?? []);

test('every checksum agrees with another implementation, also from the states of a longer run', { timeout }, () => {
  expect(ALGORITHMS).toEqual(Object.keys(SUMS));
  const bytes = Buffer.from(range(3000).map((n) => (n * n * 31 + (n >> 3)) & 255));
  const overlapping = overlappingSummer(5);
  const property = fc.property(fc.constantFrom(...ALGORITHMS), fc.nat(900), fc.nat(2000), (name, from, size) => {
    const args = [algorithmOf(name), viewOf(bytes), from + 5, from + 5 + size];
    const expected = SUMS[name](bytes.subarray(from + 5, from + 5 + size));
    deepStrictEqual([sumOf(...args), overlapping(...args)], [expected, expected]);
  });
  fc.assert(property, FUZZ);
});

test('a layout writes what other encoders do, and reads it under any split, compiled or not', { timeout }, () => {
  const property = fc.property(checkedLayouts(), drafts, splits, (text, some, sizes) => {
    const hasSeq = text.includes('seq');
    const frames = some.map(([payload, type, seq]) => modelFrame(text, payload, { type, seq }));
    deepStrictEqual(
      some.map(([payload, type, seq]) => ownFrame(text, rawType(type), payload, { seq })),
      frames,
    );
    const expected = some.map(([payload, id, seq]) => ({
      id,
      header: hasSeq ? { seq } : undefined,
      payload: payload.toString('hex'),
    }));
    for (const layout of [layoutOf(text), uncompiled(text)]) {
      const chunks = piecesOf(Buffer.concat(frames), sizes);
      deepStrictEqual(readAll(readerOf(layout, 24), chunks), { frames: expected, code: undefined });
    }
  });
  fc.assert(property, FUZZ);
});

test('compiled code writes and refuses what the items do one by one', { timeout }, () => {
  const number = fc.oneof(fc.nat(300), fc.integer({ min: -1, max: 2 ** 33 }));
  const property = fc.property(
    fc.oneof(layouts, checkedLayouts()),
    fc.nat(300),
    number,
    number,
    (text, size, id, seq) => {
      const [compiled, plain] = [layoutOf(text), uncompiled(text)].map((layout) => {
        const bytes = Buffer.alloc(400, 7);
        return outcome(() => layout.write(viewOf(bytes), 3, size, id, { seq }) ?? bytes);
      });
      deepStrictEqual(compiled, plain);
    },
  );
  fc.assert(property, FUZZ);
});

test('damaged input gives the same frames under any split, compiled or not', { timeout }, () => {
  const property = fc.property(
    checkedLayouts(),
    drafts,
    edits,
    splits,
    fc.boolean(),
    (text, some, changes, sizes, resync) => {
      const bytes = damage(Buffer.concat(some.map(([payload, type]) => modelFrame(text, payload, { type }))), changes);
      const whole = readToEnd(readerOf(text, 100, { resync }), [bytes]);
      const split = readToEnd(readerOf(uncompiled(text), 100, { resync }), piecesOf(bytes, sizes));
      deepStrictEqual([split.frames, split.code === undefined], [whole.frames, whole.code === undefined]);
      ok([undefined, 'bad_header', 'bad_checksum', 'frame_too_large'].includes(whole.code));
    },
  );
  fc.assert(property, FUZZ);
});

test('among noise, every undamaged frame arrives and no damaged one does', { timeout }, () => {
  const hits = fc.array(fc.tuple(fc.constantFrom('none', 'flip', 'drop', 'noise'), fc.nat(), contents), {
    maxLength: 6,
  });
  const sound = checkedLayouts(['crc32', 'crc32c']).filter((text) => !text.includes('@'));
  const property = fc.property(sound, hits, splits, (text, some, sizes) => {
    const payloads = some.map((_, n) => Buffer.of(8, n + 1, 0x15, 0, 0x7e, 0xc0, 2));
    const parts = some.map(([kind, place, noise], n) => {
      const frame = modelFrame(text, payloads[n], { type: 1 });
      // Neither a delimiter nor the last byte: without those, the frame may be whole still.
      const at = 1 + (place % (frame.length - 3));
      if (kind === 'flip') frame[at] ^= 1 << (place % 8);
      if (kind === 'drop') return Buffer.from([...frame].toSpliced(at, 1));
      return kind === 'noise' ? Buffer.concat([noise, frame]) : frame;
    });
    const arrived = payloadsOf(
      readToEnd(readerOf(text, 1000, { resync: true }), piecesOf(Buffer.concat(parts), sizes)),
    );
    const sent = payloads.map((payload) => payload.toString('hex'));
    // A byte next to a frame may stand in for one that it lost.
    const isSure = (payload) => some[sent.indexOf(payload)]?.[0] !== 'drop';
    deepStrictEqual(
      arrived.filter(isSure),
      sent.filter((_, n) => ['none', 'noise'].includes(some[n][0])),
    );
  });
  fc.assert(property, FUZZ);
});

test.each([253, 254, 255, 508, 509])(
  'COBS carries a run of %i bytes, in its shortest form and the longer one',
  (size) => {
    for (const payload of [Buffer.alloc(size, 7), Buffer.concat([Buffer.alloc(size, 7), Buffer.of(0)])]) {
      const writer = new Writer(16);
      STUFFINGS[0].stuff(payload, writer);
      const [own, theirs] = [writer.finish(), STUFF.cobs(payload)];
      expect(own.length).toBe(theirs.length - Number(payload.length % 254 === 0 && payload.at(-1) === 7));
      expect(payloadsOf(readAll(readerOf('cobs', payload.length), [own, theirs]))).toEqual(
        Array(2).fill(payload.toString('hex')),
      );
    }
  },
);

test('HDLC reads any escape and a shared flag; a malformed frame fails alone', () => {
  expect(readAll(readerOf('hdlc', 9), [hex('7e7e 7d21 02 7e 03 7d 7e 04 7e')]).frames).toMatchObject([
    { payload: '0102' },
    { fault: 'bad_payload' },
    { payload: '04' },
  ]);
});

test.each(['cobs', 'slip', 'hdlc'])('in %s, a frame with no delimiter is refused at the limit', (text) => {
  for (const fill of [0x41, 0xdb, 0x7d]) {
    const isEscape = (text === 'slip' && fill === 0xdb) || (text === 'hdlc' && fill === 0x7d);
    const reader = readerOf(text, 10_000);
    expect(readAll(reader, piecesOf(Buffer.alloc(10_000, fill), [7])).code).toBeUndefined();
    expect(readAll(reader, [Buffer.alloc(isEscape ? 10_001 : 50, fill)]).code).toBe('frame_too_large');
  }
});

test('a good frame that starts inside a damaged one is found, and the damage is counted once', () => {
  const text = '0xa55a,type:u8,len:u16le,payload,crc:u16le=crc16-modbus';
  const good = range(40).map((n) => modelFrame(text, Buffer.of(8, n), { type: 1 }));
  for (const length of ['2c01', 'ffff']) {
    const { frames } = readToEnd(readerOf(text, 100_000, { resync: true }), [hex(`a55a 01 ${length}`), ...good]);
    expect(frames.map(({ fault, payload }) => fault ?? Number.parseInt(payload, 16) - 0x800)).toEqual([
      'bad_checksum',
      ...range(40),
    ]);
  }
});

test('false frames inside a damaged one hand control back to the caller now and then', () => {
  const reader = readerOf('0xa5,len:u16be,payload,crc:u32be=crc32', 100_000, { resync: true });
  const { frames } = readAll(reader, [Buffer.concat([hex('a5 ffff'), Buffer.alloc(66_000, hex('a5 0001'))])]);
  expect(frames.length).toBeGreaterThan(20);
});

describe('the work on noise is in proportion to its size', () => {
  const SIZE = 400_000;
  const random = Buffer.from(range(SIZE).map((n) => Math.imul(n ^ (n >> 7), 0x9e3779b1) >>> 24));
  const crc = 'payload,crc:u32be=crc32';

  test.each([
    ['false headers', `0xa5,type:u8,len:u24be,${crc}`, Buffer.alloc(SIZE, hex('a501 010000'))],
    [
      'false headers between good frames',
      `0xa5,type:u8,len:u24be,${crc}`,
      Buffer.alloc(SIZE, Buffer.concat([hex('a501 010000'), modelFrame(`0xa5,type:u8,len:u24be,${crc}`, hex('0801'))])),
    ],
    ['no constant', `len:u16be,type:u8,${crc}`, random],
    ['one long COBS frame', `cobs,type:u8,${crc}`, Buffer.concat([Buffer.alloc(SIZE, 1), Buffer.of(0)])],
    ['random SLIP', `slip,type:u8,${crc}`, random],
  ])('for %s', (_, text, noise) => {
    let work = 0;
    for (const [owner, name, cost] of [
      [algorithmOf('crc32'), 'update', (args) => args[3] - args[2]],
      [Buffer.prototype, 'copy', (_, copied) => copied],
    ]) {
      const original = owner[name];
      owner[name] = function (...args) {
        const result = original.apply(this, args);
        work += cost(args, result);
        return result;
      };
      onTestFinished(() => void Object.assign(owner, { [name]: original }));
    }
    for (const size of [SIZE, 13]) {
      const [reader, frame] = [readerOf(text, 2 * SIZE, { resync: true }), createFrame()];
      const pieces = piecesOf(noise, [size]);
      work = 0;
      for (const piece of pieces) for (reader.push(piece); reader.next(frame); );
      for (reader.end(); reader.next(frame); );
      expect(work / SIZE).toBeGreaterThan(0.5);
      expect(work / SIZE).toBeLessThan(100);
    }
  });
});

test('layouts work where code cannot be compiled from strings', () => {
  const script = `
    import { rawType } from './dist/schema/message-type.js';
    import { Decoder } from './dist/wire/decoder.js';
    import { createFrame } from './dist/wire/frame.js';
    import { Wire } from './dist/wire/wire.js';
    for (const { layout, frame: hex } of JSON.parse(process.argv[1])) {
      const [wire, frame] = [new Wire({ layout }, 'toClient'), createFrame()];
      const decoder = new Decoder(wire, { maxFrameBytes: 99 });
      decoder.push(Buffer.from(hex, 'hex'));
      decoder.next(frame);
      console.log(wire.encoder.frame(rawType(1), frame.chunk.slice(frame.start, frame.end), frame.fields).toString('hex'));
    }`;
  const args = ['--disallow-code-generation-from-strings', '--input-type=module', '-e', script, JSON.stringify(cases)];
  const printed = execFileSync(process.execPath, args, { cwd: root }).toString();
  expect(printed.trim().split('\n')).toEqual(cases.map(({ frame }) => frame));
});
