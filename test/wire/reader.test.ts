import { describe, expect, onTestFinished, test } from 'vitest';
import { createFrame } from '../../src/wire/frame.js';
import { wholeFrames } from '../../src/wire/framing.js';
import { PRESETS } from '../../src/wire/items.js';
import { layoutOf } from '../../src/wire/layout.js';
import { hex, range, rawFrame } from '../support/sockets.js';
import { readerOf as limitedReaderOf, modelHeader, nextOf, piecesOf, readAll } from './support.js';

const MIB = 1024 * 1024;
const readerOf = (layout, resync = false) => limitedReaderOf(layout, 4 * MIB, { resync });
const frameIn = (layout, payload, type = 1) => Buffer.concat([modelHeader(layout, payload.length, { type }), payload]);
const payloadsOf = ({ frames }) => frames.map(({ payload }) => payload);
const cutAt = (bytes, ...offsets) => [0, ...offsets].map((start, index) => bytes.subarray(start, offsets[index]));

describe('frames come out whole and in order', () => {
  const payloads = ['0a054b6576696e', '', '0801'];

  test.each([...PRESETS.keys()])('in %s, from three frames cut at every two offsets', (layout) => {
    const bytes = Buffer.concat(payloads.map((payload) => frameIn(layout, hex(payload))));
    for (const first of range(bytes.length + 1)) {
      for (let second = first; second <= bytes.length; second++) {
        const reader = readerOf(layout);
        expect(payloadsOf(readAll(reader, cutAt(bytes, first, second))).join()).toBe(payloads.join());
        expect(reader.buffered).toBe(0);
      }
    }
    expect(payloadsOf(readAll(readerOf(layout), piecesOf(bytes, [1])))).toEqual(payloads);
  });

  test('from varint headers of every width, cut at every offset', () => {
    for (const size of [0, 127, 128, 16_383, 16_384]) {
      for (const type of [127, 128, 2 ** 14, 2 ** 21, 2 ** 28, 2 ** 32 - 1]) {
        const frame = frameIn('esphome', Buffer.alloc(size, 0x80), type);
        const bytes = Buffer.concat([frame, frame]);
        for (const offset of range(frame.length - size + 1)) {
          const { frames } = readAll(readerOf('esphome'), cutAt(bytes, offset, frame.length + offset));
          expect(frames.map(({ id, payload }) => [id, payload.length / 2])).toEqual(Array(2).fill([type, size]));
        }
      }
    }
  });

  test('when the caller stops in the middle of a chunk, and more chunks come before it goes on', () => {
    const bytes = Buffer.concat(range(6).map((id) => rawFrame(id, Buffer.of(8, id))));
    for (const offset of range(bytes.length)) {
      const [first, ...later] = cutAt(bytes, offset, Math.min(bytes.length, offset + 13));
      const reader = readerOf('default');
      reader.push(first);
      const frames = [nextOf(reader)].filter(Boolean);
      for (const chunk of later) reader.push(chunk);
      expect(reader.buffered).toBe(bytes.length - 10 * frames.length);
      expect(reader.peek(100)).toEqual(bytes.subarray(10 * frames.length));
      frames.push(...readAll(reader, [Buffer.alloc(0)]).frames);
      expect(frames.map(({ id, payload }) => `${id} ${payload}`)).toEqual(range(6).map((id) => `${id} 080${id}`));
    }
  });

  test('from a backlog of 100,000 one-byte chunks', () => {
    const reader = readerOf('delimited');
    for (const chunk of piecesOf(Buffer.alloc(100_000), [1])) reader.push(chunk);
    expect(readAll(reader, [Buffer.alloc(0)]).frames).toHaveLength(100_000);
  });

  test('without a copy, for a frame inside one chunk', () => {
    const chunk = Buffer.concat([rawFrame(1, hex('0801')), rawFrame(2, hex('0802'))]);
    const reader = readerOf('default');
    reader.push(chunk);
    const frame = createFrame();
    expect([reader.next(frame), reader.next(frame), frame.start, frame.end]).toEqual([true, true, 18, 20]);
    expect(frame.chunk.bytes).toBe(chunk);
  });
});

/** Counts the bytes that Buffer's own functions allocate and copy, until `stop` is called. */
function countWork() {
  const work = { bytes: 0, stop: () => {} };
  const targets = ['alloc', 'allocUnsafe', 'allocUnsafeSlow', 'concat', 'from'].map((name) => [Buffer, name]);
  const undo = [...targets, [Buffer.prototype, 'copy']].map(([owner, name]) => {
    const original = owner[name];
    owner[name] = function (...args) {
      const result = original.apply(this, args);
      work.bytes += result.length ?? result;
      return result;
    };
    return () => Object.assign(owner, { [name]: original });
  });
  work.stop = () => undo.map((step) => step());
  onTestFinished(work.stop);
  return work;
}

describe('a large frame', () => {
  const payload = Buffer.alloc(4 * MIB, 'a pattern of 25 bytes ...');
  const frame = rawFrame(1, payload);

  test.each([1024, 1])('of 4 MiB in pieces of %i costs work in proportion to its size', (size) => {
    const layout = layoutOf('default');
    let headerReads = 0;
    const counting = { read: (...args) => ++headerReads > 0 && layout.read(...args) };
    const reader = limitedReaderOf(counting, 4 * MIB);
    const cursor = createFrame();
    const work = countWork();
    let found = 0;
    for (let at = 0; at < frame.length; at += size) {
      reader.push(frame.subarray(at, at + size));
      if (reader.next(cursor)) found++;
    }
    work.stop();
    expect([found, payload.equals(cursor.chunk.slice(cursor.start, cursor.end))]).toEqual([1, true]);
    expect(work.bytes).toBeGreaterThanOrEqual(frame.length);
    // Its buffer doubles as the bytes come.
    expect(work.bytes).toBeLessThan(6 * frame.length);
    expect(headerReads).toBeLessThan(32);
  });

  test('is not allocated for until it is allowed', () => {
    const [reader, cursor] = [limitedReaderOf('default', 4 * MIB, { isLimited: true }), createFrame()];
    const work = countWork();
    reader.push(frame.subarray(0, 100));
    expect([reader.next(cursor), reader.awaitedSize, work.bytes < 1024]).toEqual([false, frame.length, true]);
    reader.allow(frame.length);
    reader.push(frame.subarray(100));
    expect([reader.next(cursor), cursor.end - cursor.start]).toEqual([true, 4 * MIB]);
  });

  test.each(['00400001', '80000000', 'ffffffff'])(
    'of length %s is refused on its header, again and again',
    (length) => {
      const reader = readerOf('default');
      const { frames, code } = readAll(reader, [Buffer.concat([rawFrame(1), hex(`${length} 00000001`)])]);
      expect([frames.length, code]).toEqual([1, 'frame_too_large']);
      expect(() => nextOf(reader)).toThrow('maxFrameBytes is 4194304');
    },
  );
});

describe('resync', () => {
  const frame = (payload) => frameIn('meshtastic', hex(payload));

  test('skips and counts what lies between frames, however the input is cut', () => {
    const noise = [Buffer.alloc(32, 0xc3), Buffer.from('boot: ok\r\n'), hex('94 94'), hex('c3')];
    const bytes = Buffer.concat([noise[0], frame('0801'), noise[1], frame('94c3'), noise[2], frame(''), noise[3]]);
    const cuts = [piecesOf(bytes, [1]), ...range(bytes.length).map((offset) => cutAt(bytes, offset))];
    for (const chunks of cuts) {
      const reader = readerOf('meshtastic', true);
      expect(payloadsOf(readAll(reader, chunks))).toEqual(['0801', '94c3', '']);
      expect([reader.skipped, reader.buffered]).toEqual([Buffer.concat(noise).length, 0]);
    }
  });

  test('keeps only a possible start of the constant from endless noise', () => {
    const reader = readerOf('0xaaaabb,len:u8', true);
    readAll(reader, Array(100).fill(Buffer.alloc(1000, 0xaa)));
    expect(reader.buffered).toBe(2);
    expect(payloadsOf(readAll(reader, [hex('bb 01 07')]))).toEqual(['07']);
  });

  test('when off, leaves a stray byte a bad header', () => {
    expect(readAll(readerOf('meshtastic'), [frame('0801'), hex('c3')])).toMatchObject({ code: 'bad_header' });
  });
});

describe("a framing of one's own", () => {
  const readWith = (measure, ...chunks) => readAll(limitedReaderOf(wholeFrames({ measure }), 100), chunks);
  const lines = (bytes) => bytes.indexOf('\n') + 1 || undefined;

  test('gets each frame whole', () => {
    expect(payloadsOf(readWith(lines, ...piecesOf(Buffer.from('ab\n\nc\n'), [2])))).toEqual(['61620a', '0a', '630a']);
  });

  test('cannot make the reader spin, buffer without end or pass the limit', () => {
    for (const size of [0, -1, 1.5, Number.NaN]) expect(readWith(() => size, hex('00')).code).toBe('bad_header');
    expect(readWith(lines, ...Array(65).fill(Buffer.alloc(1024))).code).toBe('bad_header');
    expect(readWith(() => 101, hex('00')).code).toBe('frame_too_large');
  });
});
