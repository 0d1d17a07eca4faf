// The checksums that a layout can name, as the CRC catalogue and RFC 1950 define them.

export interface Algorithm {
  /** Of its value, in bytes. */
  readonly width: number;
  readonly init: number;
  update(state: number, view: DataView, start: number, end: number): number;
  /** The state of a range of `size` bytes alone, from those that one longer run had before and after it. */
  between(before: number, after: number, size: number): number;
  finish(state: number): number;
}

/** A CRC that is not reflected keeps its register with the bytes swapped, so that one loop serves both kinds. */
class Crc implements Algorithm {
  readonly width: number;
  readonly init: number;
  readonly #isReflected: boolean;
  readonly #finalXor: number;
  /** Eight tables of 256, for a byte that is followed by none to seven more. */
  readonly #table = new Int32Array(2048);
  /** Entry N says what 2^N zero bytes make of each bit of the register. */
  readonly #zeros: number[][] = [];

  /** A reflected one takes its polynomial reflected. */
  constructor(width: number, polynomial: number, isReflected: boolean, init: number, finalXor: number) {
    this.width = width;
    this.init = init | 0;
    this.#isReflected = isReflected;
    this.#finalXor = finalXor | 0;
    const table = this.#table;
    const high = polynomial << (32 - 8 * width);
    for (let byte = 0; byte < 256; byte++) {
      let value = isReflected ? byte : byte << 24;
      for (let bit = 0; bit < 8; bit++) {
        value = isReflected ? (value >>> 1) ^ (value & 1 ? polynomial : 0) : (value << 1) ^ (value < 0 ? high : 0);
      }
      table[byte] = isReflected ? value : swap(value);
    }
    for (let index = 256; index < 2048; index++) table[index] = this.#afterZero(table[index - 256]);
  }

  #afterZero(state: number): number {
    return this.#table[state & 255] ^ (state >>> 8);
  }

  update(state: number, view: DataView, start: number, end: number): number {
    const table = this.#table;
    let at = start;
    for (; at + 8 <= end; at += 8) {
      const low = state ^ view.getInt32(at, true);
      const high = view.getInt32(at + 4, true);
      state =
        table[768 + (high & 255)] ^
        table[512 + ((high >>> 8) & 255)] ^
        table[256 + ((high >>> 16) & 255)] ^
        table[high >>> 24] ^
        table[1792 + (low & 255)] ^
        table[1536 + ((low >>> 8) & 255)] ^
        table[1280 + ((low >>> 16) & 255)] ^
        table[1024 + (low >>> 24)];
    }
    for (; at < end; at++) state = table[(state ^ view.getUint8(at)) & 255] ^ (state >>> 8);
    return state;
  }

  between(before: number, after: number, size: number): number {
    const zeros = this.#zeros;
    zeros[0] ??= Array.from({ length: 8 * this.width }, (_, bit) => this.#afterZero(1 << bit));
    let carried = before ^ this.init;
    for (let power = 0; size >>> power > 0; power++) {
      zeros[power] ??= zeros[power - 1].map((column) => multiply(zeros[power - 1], column));
      if ((size >>> power) & 1) carried = multiply(zeros[power], carried);
    }
    return after ^ carried;
  }

  finish(state: number): number {
    return ((this.#isReflected ? state : swap(state) >>> (32 - 8 * this.width)) ^ this.#finalXor) >>> 0;
  }
}

const swap = (word: number): number => (word << 24) | ((word & 0xff00) << 8) | ((word >>> 8) & 0xff00) | (word >>> 24);

function multiply(columns: number[], vector: number): number {
  let product = 0;
  for (let bit = 0; bit < columns.length; bit++) product ^= columns[bit] & -((vector >>> bit) & 1);
  return product;
}

const ADLER = 65521;

const adler32: Algorithm = {
  width: 4,
  init: 1,
  update(state, view, start, end) {
    let low = state & 0xffff;
    let high = state >>> 16;
    for (let at = start; at < end; at++) {
      low += view.getUint8(at);
      if (low >= ADLER) low -= ADLER;
      high += low;
      if (high >= ADLER) high -= ADLER;
    }
    return (high << 16) | low;
  },
  between(before, after, size) {
    const carried = ((before & 0xffff) + ADLER - 1) % ADLER;
    const high = (after >>> 16) + 2 * ADLER - (before >>> 16) - ((size * carried) % ADLER);
    return ((high % ADLER) << 16) | (((after & 0xffff) + ADLER - carried) % ADLER);
  },
  finish: (state) => state >>> 0,
};

const sum8: Algorithm = {
  width: 1,
  init: 0,
  update(state, view, start, end) {
    for (let at = start; at < end; at++) state = (state + view.getUint8(at)) & 255;
    return state;
  },
  between: (before, after) => (after - before) & 255,
  finish: (state) => state,
};

const DEFINITIONS: Record<string, () => Algorithm> = {
  'crc8-smbus': () => new Crc(1, 0x07, false, 0, 0),
  'crc8-maxim': () => new Crc(1, 0x8c, true, 0, 0),
  'crc16-ccitt-false': () => new Crc(2, 0x1021, false, 0xffff, 0),
  'crc16-xmodem': () => new Crc(2, 0x1021, false, 0, 0),
  'crc16-kermit': () => new Crc(2, 0x8408, true, 0, 0),
  'crc16-modbus': () => new Crc(2, 0xa001, true, 0xffff, 0),
  'crc16-arc': () => new Crc(2, 0xa001, true, 0, 0),
  'crc16-x25': () => new Crc(2, 0x8408, true, 0xffff, 0xffff),
  crc32: () => new Crc(4, 0xedb88320, true, -1, -1),
  crc32c: () => new Crc(4, 0x82f63b78, true, -1, -1),
  adler32: () => adler32,
  sum8: () => sum8,
  xor8: () => new Crc(1, 0x01, false, 0, 0),
};

export const ALGORITHMS = Object.keys(DEFINITIONS);

const made: Record<string, Algorithm> = {};

/** One of `ALGORITHMS`. Its tables are made on first use. */
export function algorithmOf(name: string): Algorithm {
  made[name] ??= DEFINITIONS[name]();
  return made[name];
}

export type Summer = (algorithm: Algorithm, view: DataView, start: number, end: number) => number;

export const sumOf: Summer = (algorithm, view, start, end) =>
  algorithm.finish(algorithm.update(algorithm.init, view, start, end));

const STRIDE = 64;

/**
 * Sums ranges that overlap, each in a time that does not depend on its size, by noting the state of one run through
 * the bytes at intervals. Noise may hold a false header every few bytes, each with a length that covers the rest.
 */
export function overlappingSummer(origin: number): Summer {
  const runs = new Map<Algorithm, number[]>();
  return (algorithm, view, start, end) => {
    if (end - start < 4 * STRIDE) return sumOf(algorithm, view, start, end);
    const states = runs.get(algorithm) ?? [algorithm.init];
    runs.set(algorithm, states);
    for (let at = origin + (states.length - 1) * STRIDE; at + STRIDE <= end; at += STRIDE) {
      states.push(algorithm.update(states[states.length - 1], view, at, at + STRIDE));
    }
    const stateAt = (at: number): number =>
      algorithm.update(states[Math.floor((at - origin) / STRIDE)], view, at - ((at - origin) % STRIDE), at);
    return algorithm.finish(algorithm.between(stateAt(start), stateAt(end), end - start));
  };
}
