// Unknown fields are kept as their wire bytes, under a symbol that is not enumerable.
import type { Writer } from './writer.js';

export const UNKNOWN = Symbol.for('tagwire.unknownFields');

export interface UnknownFields {
  /** The type that they came in. In another type the same numbers may be known fields, which a peer could then set. */
  owner: string;
  bytes: Uint8Array;
  size: number;
}

/** Appends a range, doubling the store so that many small fields take linear time. */
export function keep(
  kept: UnknownFields | undefined,
  bytes: ArrayLike<number>,
  start: number,
  end: number,
): UnknownFields {
  kept ??= { owner: '', bytes: new Uint8Array(end - start), size: 0 };
  if (kept.size + end - start > kept.bytes.length) {
    const grown = new Uint8Array((kept.size + end - start) * 2);
    grown.set(kept.bytes);
    kept.bytes = grown;
  }
  for (let index = start; index < end; index++) kept.bytes[kept.size++] = bytes[index];
  return kept;
}

/** Keeps one element of a packed run, a number that its closed enum lacks, as a field of its own. */
export function keepElement(
  kept: UnknownFields | undefined,
  number: number,
  bytes: Uint8Array,
  start: number,
  end: number,
): UnknownFields {
  const tag = varintBytes(number * 8);
  return keep(keep(kept, tag, 0, tag.length), bytes, start, end);
}

export function varintBytes(value: number): number[] {
  const bytes: number[] = [];
  for (; value > 127; value >>>= 7) bytes.push((value & 127) | 128);
  bytes.push(value);
  return bytes;
}

export function attach(message: object, kept: UnknownFields): void {
  Object.defineProperty(message, UNKNOWN, { value: kept });
}

export function writeUnknown(writer: Writer, kept: UnknownFields): void {
  writer.raw(kept.bytes.subarray(0, kept.size));
}
