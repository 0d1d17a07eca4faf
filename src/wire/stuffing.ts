// Byte stuffing keeps one value out of a frame, so that this value can mark where the frame ends.
import type { Chunk } from '../codec/read.js';
import type { Writer } from '../codec/writer.js';

export interface Stuffing {
  readonly name: string;
  readonly delimiter: number;
  /** The byte that starts a pair which stands for one byte, where there is such a byte. */
  readonly escape: number | undefined;
  /** The most bytes that `size` can become, without delimiters. */
  stuffedSize(size: number): number;
  /** Appends a frame, with its delimiters. */
  stuff(frame: Uint8Array, writer: Writer): void;
  /** Writes a range that holds no delimiter to `target`. Returns where that ends there, or -1 if it is malformed. */
  unstuff(source: Chunk, start: number, end: number, target: Chunk, at: number): number;
  /** The places after `start` from which the rest of the range could be a frame, the last first. */
  starts(bytes: Uint8Array, start: number, end: number): number[];
}

/** Consistent Overhead Byte Stuffing: each block is its size plus one, then its bytes, and stands for a zero too. */
const cobs: Stuffing = {
  name: 'cobs',
  delimiter: 0,
  escape: undefined,
  stuffedSize: (size) => size + Math.floor(size / 254) + 1,
  stuff(frame, writer) {
    let code = writer.gap(cobs.stuffedSize(frame.length) + 1);
    let at = code + 1;
    const { buffer } = writer;
    for (let index = 0; index < frame.length; index++) {
      if (frame[index] !== 0) buffer[at++] = frame[index];
      if (frame[index] === 0 || (at - code === 255 && index + 1 < frame.length)) {
        buffer[code] = at - code;
        code = at++;
      }
    }
    buffer[code] = at - code;
    buffer[at] = 0;
    writer.truncate(at + 1);
  },
  unstuff({ view, bytes: { length: room } }, start, end, { view: target, bytes: { length: targetRoom } }, at) {
    for (let from = start; from < end; ) {
      const code = view.getUint8(from);
      const stop = from++ + code;
      if (stop > end) return -1;
      // Eight bytes at a time. What is copied past the block's end is written over, or lies past the frame.
      const shift = at - from;
      for (const last = Math.min(stop, room - 7, targetRoom - 7 - shift); from < last; from += 8) {
        target.setInt32(from + shift, view.getInt32(from, true), true);
        target.setInt32(from + shift + 4, view.getInt32(from + 4, true), true);
      }
      for (; from < stop; from++) target.setUint8(from + shift, view.getUint8(from));
      from = stop;
      at = stop + shift;
      if (code < 255 && from < end) target.setUint8(at++, 0);
    }
    return at;
  },
  starts(bytes, start, end) {
    const found: number[] = [];
    // Whether the blocks from a place lead to the end. None is longer than 255 bytes.
    const leads = new Uint8Array(256);
    leads[end & 255] = 1;
    for (let at = end - 1; at > start; at--) {
      leads[at & 255] = at + bytes[at] <= end ? leads[(at + bytes[at]) & 255] : 0;
      if (leads[at & 255] === 1) found.push(at);
    }
    return found;
  },
};

/** `hide` gives what follows the escape byte for one of the two special bytes, and `reveal` undoes it, or gives -1. */
function escaping(
  name: string,
  delimiter: number,
  escapeByte: number,
  hide: (byte: number) => number,
  reveal: (byte: number) => number,
): Stuffing {
  return {
    name,
    delimiter,
    escape: escapeByte,
    stuffedSize: (size) => 2 * size,
    stuff(frame, writer) {
      let at = writer.gap(2 * frame.length + 2);
      const { buffer } = writer;
      buffer[at++] = delimiter;
      for (let index = 0; index < frame.length; index++) {
        const byte = frame[index];
        const isSpecial = byte === delimiter || byte === escapeByte;
        if (isSpecial) buffer[at++] = escapeByte;
        buffer[at++] = isSpecial ? hide(byte) : byte;
      }
      buffer[at] = delimiter;
      writer.truncate(at + 1);
    },
    unstuff({ bytes }, start, end, { bytes: target }, at) {
      for (let from = start; from < end; ) {
        let byte = bytes[from++];
        if (byte === escapeByte) byte = from < end ? reveal(bytes[from++]) : -1;
        if (byte < 0) return -1;
        target[at++] = byte;
      }
      return at;
    },
    starts: (_bytes, start, end) =>
      Array.from({ length: Math.min(end - start - 1, 4096) }, (_, index) => end - 1 - index),
  };
}

const flip = (byte: number): number => byte ^ 0x20;
const hideForSlip = (byte: number): number => (byte === 0xc0 ? 0xdc : 0xdd);
const revealForSlip = (byte: number): number => (byte === 0xdc ? 0xc0 : byte === 0xdd ? 0xdb : -1);

/** SLIP is RFC 1055's, and HDLC is RFC 1662's. */
export const STUFFINGS: readonly Stuffing[] = [
  cobs,
  escaping('slip', 0xc0, 0xdb, hideForSlip, revealForSlip),
  escaping('hdlc', 0x7e, 0x7d, flip, flip),
];

/** Where a byte first is in a range, or `end`. It tests four at a time, and beats `indexOf` for frames of usual size. */
export function findByte(view: DataView, start: number, end: number, byte: number): number {
  const pattern = Math.imul(byte, 0x01010101);
  let at = start;
  for (; at + 4 <= end; at += 4) {
    const word = view.getInt32(at, true) ^ pattern;
    const zeros = ((word - 0x01010101) | 0) & ~word & 0x80808080;
    if (zeros !== 0) return at + ((31 - Math.clz32(zeros & ((0 - zeros) | 0))) >> 3);
  }
  while (at < end && view.getUint8(at) !== byte) at++;
  return at;
}
