import { deepStrictEqual, ok } from 'node:assert';
import fc from 'fast-check';
import { test } from 'vitest';
import { Chunk } from '../../src/codec/read.js';
import { diagnose } from '../../src/wire/diagnose.js';
import { layoutOf } from '../../src/wire/layout.js';
import {
  damage,
  edits,
  FUZZ,
  largestOf,
  layouts,
  modelHeader,
  outcome,
  piecesOf,
  readAll,
  readerOf,
  splits,
  viewOf,
} from './support.js';

const timeout = 60_000 + FUZZ.numRuns * 5;

const number = fc.oneof(fc.nat(300), fc.integer({ min: 0, max: 2 ** 34 }));
const drafts = fc.array(fc.tuple(fc.oneof(fc.nat(9), fc.nat(200)), fc.nat(255), number, number, number), {
  maxLength: 4,
});

/** Frames that fit a layout, each with what a reader should make of it. */
function framesFor(text, some) {
  const integers = Object.fromEntries(text.split(',').map((item) => item.split(':')));
  return some.flatMap(([size, fill, ...numbers]) => {
    const values = {};
    for (const [index, name] of ['type', 'seq', 'flags', 'ver'].entries()) {
      if (name in integers) values[name] = numbers[index % 3] % (largestOf(integers[name]) + 1);
    }
    const { type: id = 0, ...fields } = values;
    const [head, payload] = [modelHeader(text, size, values), Buffer.alloc(size, fill)];
    const header = Object.keys(fields).length > 0 ? fields : undefined;
    return head
      ? { head, size, bytes: Buffer.concat([head, payload]), read: { id, header, payload: payload.toString('hex') } }
      : [];
  });
}

test('any layout writes the bytes of its definition, and reads them back under any split', { timeout }, () => {
  const property = fc.property(layouts, drafts, splits, (text, some, sizes) => {
    const layout = layoutOf(text);
    const frames = framesFor(text, some);
    for (const { head, size, read } of frames) {
      const written = Buffer.alloc(layout.sizeOf(size, read.id, read.header));
      layout.write(viewOf(written), 0, size, read.id, read.header);
      deepStrictEqual(written, head);
    }
    const chunks = piecesOf(Buffer.concat(frames.map(({ bytes }) => bytes)), sizes);
    const expected = { frames: frames.map(({ read }) => read), code: undefined };
    deepStrictEqual(readAll(readerOf(layout, 1000), chunks), expected);
  });
  fc.assert(property, FUZZ);
});

test('damaged input gives the same frames or coded error under any split, and a printable cause', { timeout }, () => {
  const property = fc.property(layouts, drafts, edits, splits, fc.boolean(), (text, some, changes, sizes, resync) => {
    const layout = layoutOf(text);
    const bytes = damage(Buffer.concat(framesFor(text, some).map((frame) => frame.bytes)), changes);
    const [whole, split] = [0, 1].map(() => readerOf(layout, 150, { resync: resync && layout.magic !== undefined }));
    const result = readAll(whole, [bytes]);
    deepStrictEqual(readAll(split, piecesOf(bytes, sizes)), result);
    ok([undefined, 'bad_header', 'frame_too_large'].includes(result.code));
    if (result.code === undefined) {
      deepStrictEqual([split.buffered, split.skipped], [whole.buffered, whole.skipped]);
      ok(split.buffered < 150 + 64);
    } else ok(/^[ -~…]{1,300}$/.test(diagnose(whole.peek(1000), layout)));
  });
  fc.assert(property, FUZZ);
});

test('a header reads the same in the middle of a chunk as alone', { timeout }, () => {
  const property = fc.property(layouts, drafts, edits, fc.nat(12), fc.nat(40), (text, some, changes, start, size) => {
    const layout = layoutOf(text);
    const frames = damage(Buffer.concat(framesFor(text, some).map((frame) => frame.bytes)), changes);
    const bytes = Buffer.concat([Buffer.alloc(start), frames]);
    const end = Math.min(bytes.length, start + size);
    const [expected, actual] = [{}, {}];
    const alone = outcome(() =>
      layout.read(new Chunk(Buffer.from(bytes.subarray(start, end))), 0, end - start, expected),
    );
    deepStrictEqual([outcome(() => layout.read(new Chunk(bytes), start, end, actual)), actual], [alone, expected]);
  });
  fc.assert(property, FUZZ);
});

test('any string is a layout that reads what it writes, or is refused as bad_layout', { timeout }, () => {
  const words =
    'len rest total type u8 u16le varint ascii 4 0x ab : : , , b p v0 __proto__ toString default payload cobs, ,payload ,c:u16be=crc16-arc =len =xor8 @ .. u64le'.split(
      ' ',
    );
  const word = fc.constantFrom(...words, ' ', '\n', '\u2028', '"', '`', '\\', '*/', '$', '{');
  const texts = fc.oneof(
    fc.array(word, { maxLength: 12 }).map((some) => some.join('')),
    fc.tuple(layouts, fc.nat(60), word).map(([text, at, extra]) => text.slice(0, at) + extra + text.slice(at)),
    fc.tuple(layouts, edits).map(([text, changes]) => damage(Buffer.from(text), changes).toString('latin1')),
  );
  const property = fc.property(texts, (text) => {
    const { value: layout, code } = outcome(() => layoutOf(text));
    if (layout === undefined) return code === 'bad_layout';
    const [bytes, header] = [Buffer.alloc(layout.sizeOf(1, 0, undefined) + 1 + layout.trailerSize), {}];
    const misfit = outcome(() => layout.write(viewOf(bytes), 0, 1, 0, undefined)).code;
    if (misfit) return misfit === 'bad_message' && /(rest|total):ascii1\b/.test(layout.text);
    return (
      layout.read(new Chunk(bytes), 0, bytes.length, header) &&
      header.payloadSize === 1 &&
      header.headerSize + 1 + header.trailerSize === bytes.length &&
      layout.findWrongSum(viewOf(bytes), bytes.length) === undefined
    );
  });
  fc.assert(property, FUZZ);
});
