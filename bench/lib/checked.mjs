// Frames with a CRC-16, plain and in COBS, as they would be written by hand.
export const CHECKED_LAYOUTS = {
  crc16: 'len:u32be,type:u32be,payload,crc:u16be=crc16-ccitt-false',
  cobs: 'cobs,type:u8,payload,crc:u16be=crc16-ccitt-false',
};

const TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let value = byte << 8;
  for (let bit = 0; bit < 8; bit++) value = value & 0x8000 ? (value << 1) ^ 0x1021 : value << 1;
  return value;
});

export function crc16(bytes, start, end) {
  let crc = 0xffff;
  for (let at = start; at < end; at++) crc = ((crc << 8) & 0xffff) ^ TABLE[(crc >> 8) ^ bytes[at]];
  return crc;
}

export function withCrc(bytes) {
  const crc = crc16(bytes, 0, bytes.length);
  return Buffer.concat([bytes, Buffer.of(crc >> 8, crc & 255)]);
}

export function inCobs(bytes) {
  const blocks = [[]];
  for (const byte of bytes) {
    if (byte !== 0) blocks.at(-1).push(byte);
    if (byte === 0 || blocks.at(-1).length === 254) blocks.push([]);
  }
  return Buffer.from([...blocks.flatMap((block) => [block.length + 1, ...block]), 0]);
}

/** A `data` listener that calls `onFrame(id, bytes, start, end)` for each COBS frame, and throws at a damaged one. */
export function splitCobs(onFrame) {
  const frame = Buffer.alloc(64 * 1024);
  let rest = Buffer.alloc(0);
  return (chunk) => {
    const bytes = rest.length === 0 ? chunk : Buffer.concat([rest, chunk]);
    let at = 0;
    for (let stop = bytes.indexOf(0); stop >= 0; at = stop + 1, stop = bytes.indexOf(0, at)) {
      let size = 0;
      while (at < stop) {
        const code = bytes[at];
        const end = at++ + code;
        if (end > stop || size + code > frame.length) throw new Error('a frame is malformed');
        while (at < end) frame[size++] = bytes[at++];
        if (code < 255 && at < stop) frame[size++] = 0;
      }
      if (crc16(frame, 0, size - 2) !== frame.readUInt16BE(size - 2)) throw new Error('a checksum is wrong');
      onFrame(frame[0], frame, 1, size - 2);
    }
    rest = bytes.subarray(at);
  };
}

/** The same for the default header, with a CRC after each payload. */
export function splitChecked(onFrame) {
  let rest = Buffer.alloc(0);
  return (chunk) => {
    const bytes = rest.length === 0 ? chunk : Buffer.concat([rest, chunk]);
    let at = 0;
    while (bytes.length - at >= 8) {
      const end = at + 8 + bytes.readUInt32BE(at);
      if (end + 2 > bytes.length) break;
      if (crc16(bytes, at, end) !== bytes.readUInt16BE(end)) throw new Error('a checksum is wrong');
      onFrame(bytes.readUInt32BE(at + 4), bytes, at + 8, end);
      at = end + 2;
    }
    rest = bytes.subarray(at);
  };
}
