// Whole frames, built from a layout's definition by encoders that are not tagwire's.
import { deflateSync } from 'node:zlib';
import { SlipEncoder } from '@serialport/parser-slip-encoder';
import cobs from 'cobs';
import fc from 'fast-check';
import models from 'js-crc/models';
import { Wire } from '../../src/wire/wire.js';
import { varint } from './support.js';

const catalogued = (name) => (bytes) => Number.parseInt(models[name](bytes), 16);

export const SUMS = {
  'crc8-smbus': catalogued('crc_8_smbus'),
  'crc8-maxim': catalogued('crc_8_maxim_dow'),
  'crc16-ccitt-false': catalogued('crc_16_ibm_3740'),
  'crc16-xmodem': catalogued('crc_16_xmodem'),
  'crc16-kermit': catalogued('crc_16_kermit'),
  'crc16-modbus': catalogued('crc_16_modbus'),
  'crc16-arc': catalogued('crc_16_arc'),
  'crc16-x25': catalogued('crc_16_ibm_sdlc'),
  crc32: catalogued('crc_32_iso_hdlc'),
  crc32c: catalogued('crc_32_iscsi'),
  adler32: (bytes) => deflateSync(bytes, { level: 0 }).subarray(-4).readUInt32BE(),
  sum8: (bytes) => bytes.reduce((sum, byte) => (sum + byte) % 256, 0),
  xor8: (bytes) => bytes.reduce((sum, byte) => sum ^ byte, 0),
};

export const STUFF = {
  cobs: (bytes) => Buffer.concat([cobs.encode(bytes), Buffer.of(0)]),
  slip: (bytes) => Buffer.concat([Buffer.of(0xc0), new SlipEncoder().end(bytes).read()]),
  hdlc: (bytes) =>
    Buffer.from([
      0x7e,
      ...[...bytes].flatMap((byte) => (byte === 0x7e || byte === 0x7d ? [0x7d, byte ^ 32] : byte)),
      0x7e,
    ]),
};

function integerBytes(integer, value) {
  if (integer === 'varint') return Buffer.from(varint(value));
  if (integer.startsWith('ascii')) return Buffer.from(String(value).padStart(Number(integer.slice(5)), '0'));
  const bytes = Buffer.from(value.toString(16).padStart(Number.parseInt(integer.slice(1), 10) / 4, '0'), 'hex');
  return integer.endsWith('le') ? bytes.reverse() : bytes;
}

export function modelFrame(layout, payload, values = {}) {
  const texts = layout.split(',');
  const stuff = STUFF[texts[0]] && STUFF[texts.shift()];
  const items = (texts.includes('payload') ? texts : [...texts, 'payload']).map((text) => text.split(/[:=@]|\.\./));
  const parts = items.map(([name, integer, source]) => {
    if (integer === undefined) return name === 'payload' ? payload : Buffer.from(name.slice(2), 'hex');
    return integerBytes(integer, name === 'len' || source === 'len' ? payload.length : (values[name] ?? 0));
  });
  const indexOf = (wanted) => items.findIndex(([name]) => name === wanted);
  for (const [index, [name, integer]] of items.entries()) {
    if (name !== 'rest' && name !== 'total') continue;
    // Again, since a varint may count itself.
    for (let pass = 0; pass < 3; pass++) {
      parts[index] = integerBytes(integer, Buffer.concat(parts.slice(name === 'rest' ? index + 1 : 0)).length);
    }
  }
  for (const [index, [, integer, source, first, last = first]] of items.entries()) {
    const covered = first ? parts.slice(indexOf(first), indexOf(last) + 1) : parts.slice(0, index);
    if (SUMS[source]) parts[index] = integerBytes(integer, SUMS[source](Buffer.concat(covered)));
  }
  return stuff ? stuff(Buffer.concat(parts)) : Buffer.concat(parts);
}

/** What tagwire writes for the same. */
export function ownFrame(layout, type, message, header = undefined) {
  return new Wire({ layout }, 'toServer').encoder.frame(type, message, header);
}

const one = fc.constantFrom;
const maybe = (...texts) => one(undefined, ...texts);

export function checkedLayouts(algorithms = Object.keys(SUMS)) {
  const sum = fc.tuple(one(...algorithms), one('be', 'le')).map(([name, order]) => {
    const bits = /8|16|32/.exec(name)[0];
    return `u${bits}${bits === '8' ? '' : order}=${name}`;
  });
  const length = fc.tuple(
    one('len', 'rest', 'total'),
    one('u16be', 'u24le', 'u32le', 'u64be', 'u64le', 'varint', 'ascii4'),
  );
  return fc
    .record({
      stuffing: maybe(undefined, 'cobs', 'slip', 'hdlc'),
      magic: maybe('0xa55a', '0x02'),
      type: one('type:u8', 'type:varint', 'type:u16le'),
      length: length.map((parts) => parts.join(':')),
      needsLength: fc.boolean(),
      copy: maybe(undefined, 'size:u16le=len'),
      seq: one('none', 'header', 'trailer'),
      sum,
      range: one('', '@payload', '@type..payload', 'header'),
      headerSum: maybe(undefined, 'check:u8=crc8-maxim'),
      end: maybe('0x03'),
    })
    .map(({ stuffing, magic, type, length, needsLength, copy, seq, sum, range, headerSum, end }) =>
      [
        ...[
          stuffing,
          magic,
          type,
          (needsLength || !stuffing) && length,
          copy,
          seq === 'header' && 'seq:u16be',
          headerSum,
        ],
        ...[range === 'header' && `crc:${sum}@payload`, 'payload', seq === 'trailer' && 'seq:u16be'],
        ...[range !== 'header' && `crc:${sum}${range}`, end],
      ]
        .filter(Boolean)
        .join(','),
    );
}
