import fc from 'fast-check';
import { createFrame } from '../../src/wire/frame.js';
import { PRESETS } from '../../src/wire/items.js';
import { layoutOf } from '../../src/wire/layout.js';
import { FrameReader } from '../../src/wire/reader.js';

export { FUZZ } from '../codec/support.js';

const INTEGERS = 'u8 u16be u16le u24be u24le u32be u32le varint varint ascii1 ascii4 ascii10'.split(' ');

export function largestOf(integer) {
  if (integer.startsWith('ascii')) return 10 ** Number(integer.slice(5)) - 1;
  return integer === 'varint' ? 2 ** 32 - 1 : 2 ** Number.parseInt(integer.slice(1), 10) - 1;
}

export function varint(value) {
  return value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))];
}

function integerBytes(integer, value) {
  if (integer === 'varint') return Buffer.from(varint(value));
  if (integer.startsWith('ascii')) return Buffer.from(String(value).padStart(Number(integer.slice(5)), '0'));
  const bytes = Buffer.alloc(Number.parseInt(integer.slice(1), 10) / 8);
  bytes[integer.endsWith('le') ? 'writeUIntLE' : 'writeUIntBE'](value, 0, bytes.length);
  return bytes;
}

/** A frame's header, built from the layout's definition alone. Undefined if its length does not fit. */
export function modelHeader(layout, size, values) {
  const items = (PRESETS.get(layout) ?? layout).split(',').map((item) => item.split(':'));
  const at = items.findIndex(([name]) => ['len', 'rest', 'total'].includes(name));
  const bytesOf = (some) =>
    Buffer.concat(
      some.map(([name, integer]) =>
        integer ? integerBytes(integer, values[name] ?? 0) : Buffer.from(name.slice(2), 'hex'),
      ),
    );
  const [before, [role, integer], after] = [bytesOf(items.slice(0, at)), items[at], bytesOf(items.slice(at + 1))];
  for (let width = 1; width <= 10; width++) {
    const value = size + { len: 0, rest: after.length, total: before.length + width + after.length }[role];
    if (value > largestOf(integer)) return undefined;
    const own = integerBytes(integer, value);
    if (own.length === width) return Buffer.concat([before, own, after]);
  }
}

const named = (...names) =>
  fc.tuple(fc.constantFrom(...names), fc.constantFrom(...INTEGERS)).map((parts) => parts.join(':'));
const constant = fc
  .uint8Array({ minLength: 1, maxLength: 3 })
  .map((bytes) => `0x${Buffer.from(bytes).toString('hex')}`);

/** Every preset, and any order of a length with a type, constants and echoed fields. */
export const layouts = fc.oneof(
  fc.constantFrom(...PRESETS.values()),
  fc
    .tuple(named('len', 'rest', 'total'), named('type'), named('seq'), named('flags'), constant, constant)
    .chain(([length, ...others]) =>
      fc
        .tuple(fc.shuffledSubarray(others), fc.nat(5))
        .map(([some, at]) => some.toSpliced(at % (some.length + 1), 0, length).join(',')),
    ),
);

/** Cuts bytes into pieces of the given sizes, used in turn. */
export function piecesOf(bytes, sizes) {
  const pieces = [];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length) {
    pieces.push(Buffer.from(bytes.subarray(at, at + sizes[pieces.length % sizes.length])));
  }
  return pieces;
}

export const splits = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1, maxLength: 6 });

export const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

export function readerOf(layout, maxFrameBytes, { resync = false, isLimited = false } = {}) {
  const headers = typeof layout === 'string' ? layoutOf(layout) : layout;
  return new FrameReader(
    { headers, layout: headers.items && headers, resync, longestPayload: Infinity, controlSlack: 0 },
    maxFrameBytes,
    isLimited,
  );
}

/** A reader's next frame, if it has one. */
export function nextOf(reader) {
  const frame = createFrame();
  if (!reader.next(frame)) return undefined;
  if (frame.fault) return { fault: frame.fault.code };
  return { id: frame.key, header: frame.fields, payload: frame.chunk.bytes.toString('hex', frame.start, frame.end) };
}

/** The frames that a reader finds in some chunks, and the code of the error that stopped it, if one did. */
export function readAll(reader, chunks) {
  const frames = [];
  try {
    for (const chunk of chunks) {
      reader.push(chunk);
      for (let frame = nextOf(reader); frame; frame = nextOf(reader)) frames.push(frame);
    }
    return { frames, code: undefined };
  } catch (error) {
    if (error.name !== 'TagwireError') throw error;
    return { frames, code: error.code };
  }
}

/** Damages bytes in a few places: each edit overwrites, inserts, deletes or cuts off. */
export const edits = fc.array(fc.tuple(fc.nat(3), fc.nat(400), fc.nat(255)), { maxLength: 3 });

export function damage(original, changes) {
  const bytes = [...original];
  for (const [kind, position, byte] of changes) {
    const at = position % (bytes.length + 1);
    bytes.splice(at, [1, 0, 1, bytes.length][kind], ...(kind < 2 ? [byte] : []));
  }
  return Buffer.from(bytes);
}

/** What an action returns, or the code of the tagwire error that it throws. Any other error fails the test. */
export function outcome(action) {
  try {
    return { value: action() };
  } catch (error) {
    if (error.name !== 'TagwireError') throw error;
    return { code: error.code };
  }
}
