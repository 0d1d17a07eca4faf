// Protobuf with no schema, as `protoc --decode_raw` reads it, but as JSON: keys are field numbers, and a field that
// repeats is an array.
import { isUtf8 } from 'node:buffer';
import { Fault, fail } from '../../codec/fault.js';
import { Chunk, length, short, skip, state, uint64 } from '../../codec/read.js';

export type RawFields = Record<number, unknown>;

const MOST_DEPTH = 32;

/** The fields of a payload, up to the first that is malformed. */
export function rawFields(bytes: Buffer): { fields: RawFields; fault?: { reason: string; offset: number } } {
  const reading = { fields: {}, offset: 0 };
  try {
    readFields(bytes, 0, bytes.length, 0, reading);
    return { fields: reading.fields };
  } catch (thrown) {
    if (!(thrown instanceof Fault)) throw thrown;
    return { fields: reading.fields, fault: { reason: thrown.reason, offset: reading.offset } };
  }
}

function readFields(
  bytes: Buffer,
  start: number,
  end: number,
  depth: number,
  into = { fields: {}, offset: 0 },
): RawFields {
  const fields: RawFields = into.fields;
  const chunk = new Chunk(bytes);
  for (let position = start; position < end; ) {
    into.offset = position;
    const tag = short(bytes, position, end);
    const body = state.position;
    if (tag >>> 3 === 0) fail('a tag has field number 0');
    position = skip(bytes, body, end, tag, 0);
    const value = readValue(chunk, body, position, tag, depth);
    const earlier = fields[tag >>> 3];
    if (Array.isArray(earlier)) earlier.push(value);
    else fields[tag >>> 3] = earlier === undefined ? value : [earlier, value];
  }
  return fields;
}

function readValue(chunk: Chunk, start: number, end: number, tag: number, depth: number): unknown {
  const [bytes, view] = [chunk.bytes as Buffer, chunk.view];
  const digits = (): string => `0x${Buffer.from(bytes.subarray(start, end)).reverse().toString('hex')}`;
  const finite = (value: number): number | string => (Number.isFinite(value) ? value : String(value));
  switch (tag & 7) {
    case 0: {
      const value = uint64(bytes, view, start, end);
      return value <= Number.MAX_SAFE_INTEGER ? Number(value) : value;
    }
    case 1:
      return { fixed64: digits(), double: finite(bytes.readDoubleLE(start)) };
    case 5:
      return { fixed32: digits(), float: finite(Number(bytes.readFloatLE(start).toPrecision(7))) };
    case 3: {
      // A group ends in a tag, whose bytes but the last have their top bit set.
      let close = end - 1;
      while (close > start && bytes[close - 1] > 127 && end - close < Math.ceil((32 - Math.clz32(tag)) / 7)) close--;
      return readNested(bytes.subarray(start, close), depth) ?? { hex: bytes.toString('hex', start, close) };
    }
    default: {
      const inner = bytes.subarray(end - length(bytes, start, end), end);
      const text = isUtf8(inner) ? inner.toString() : undefined;
      // Short words often parse as fields too, where a real message seldom lacks a control byte.
      if (text !== undefined && !/\p{Cc}/u.test(text)) return text;
      const isProse = text !== undefined && !/[^\P{Cc}\t\r\n]/u.test(text);
      return readNested(inner, depth) ?? (isProse ? text : { hex: inner.toString('hex') });
    }
  }
}

function readNested(bytes: Buffer, depth: number): RawFields | undefined {
  try {
    return depth < MOST_DEPTH ? readFields(bytes, 0, bytes.length, depth + 1) : undefined;
  } catch (thrown) {
    if (thrown instanceof Fault) return undefined;
    throw thrown;
  }
}
