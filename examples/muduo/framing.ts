// The protobuf framing of muduo, the C++ network library. A layout string can say neither its name nor its checksum.
//
//   | length of the rest: u32be | name length: u32be | type name, NUL | payload | Adler-32: u32be |
//                               '---------------- checksummed -----------------'
import type { Framing } from 'tagwire';

/** The two lengths, a name of one letter with its NUL, and the checksum. */
const SMALLEST_FRAME = 14;

function adler32(bytes: Uint8Array): number {
  let low = 1;
  let high = 0;
  for (const byte of bytes) {
    low = (low + byte) % 65521;
    high = (high + low) % 65521;
  }
  return high * 65536 + low;
}

export const muduo: Framing = {
  measure(bytes) {
    if (bytes.length < 4) return undefined;
    const size = 4 + bytes.readUInt32BE(0);
    if (size < SMALLEST_FRAME) throw new Error(`a frame of ${size} bytes is too short`);
    return size;
  },

  unpack(frame) {
    const end = frame.length - 4;
    if (adler32(frame.subarray(4, end)) !== frame.readUInt32BE(end)) throw new Error('the checksum is wrong');
    const start = 8 + frame.readUInt32BE(4);
    if (start < 10 || start > end || frame[start - 1] !== 0) throw new Error('the type name is malformed');
    return { type: frame.toString('utf8', 8, start - 1), payload: frame.subarray(start, end) };
  },

  pack({ typeName, payload }) {
    const name = Buffer.from(`${typeName}\0`);
    const frame = Buffer.concat([Buffer.alloc(8), name, payload, Buffer.alloc(4)]);
    const end = frame.length - 4;
    frame.writeUInt32BE(end, 0);
    frame.writeUInt32BE(name.length, 4);
    frame.writeUInt32BE(adler32(frame.subarray(4, end)), end);
    return frame;
  },
};
