// Making strings is most of what decoding costs. `Buffer#toString` crosses into C++, which takes longer than a short
// string's characters do, so those go through `String.fromCharCode`, in code compiled for their exact length.
// Slicing one string for the whole read is faster, but V8 keeps the parent alive behind a slice; making it let go
// costs as much as this does.
import { canCompile } from './can-compile.js';
import { state, text } from './read.js';

/** Past this the crossing is nearly as cheap. At 64, the compiled functions would be too large for V8 to optimise. */
const LONGEST_SHORT = 47;

const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

/** A search for the case of length `n`. Branches cost less here than a `switch`, or a table of functions. */
function emitByLength(emit: (length: number) => string, least = 0, most = LONGEST_SHORT): string {
  if (least === most) return emit(least);
  const middle = (least + most) >> 1;
  return `if (n <= ${middle}) { ${emitByLength(emit, least, middle)} } else { ${emitByLength(emit, middle + 1, most)} }`;
}

/** Reads whole words, of which the last may overlap. */
function emitAscii(length: number): string {
  const width = length < 4 ? 1 : 4;
  const offsets = range(Math.ceil(length / width)).map((word) => Math.min(word * width, length - width));
  const codes = range(length).map((at) => {
    const word = Math.floor(at / width);
    return `(w${word} >> ${8 * (at - offsets[word])}) & 255`;
  });
  return `${offsets.map((at, word) => `const w${word} = v.getInt${8 * width}(p + ${at}, true);`).join('\n')}
    if (((0 ${offsets.map((_, word) => `| w${word}`).join(' ')}) & ${0x80808080 | 0}) === 0) return fromCharCode(${codes});`;
}

function emitUnits(length: number): string {
  return `return fromCharCode(${range(length).map((at) => `v[${at}]`)});`;
}

type Maker<Source> = (source: Source, length: number, start: number) => string | undefined;

/** Runs every length at once, or V8 would leave out those not yet seen, and optimise again as each one came. */
function compile<Source>(emit: (length: number) => string, zeros: Source): Maker<Source> {
  // Then no compiled decoder exists to call it.
  if (!canCompile) return () => undefined;
  const make = new Function(`const { fromCharCode } = String; return (v, n, p) => { ${emitByLength(emit)} };`)();
  for (let call = 0; call < 8 * (LONGEST_SHORT + 1); call++) make(zeros, call % (LONGEST_SHORT + 1), 0);
  return make;
}

const units = new Uint16Array(LONGEST_SHORT);
/** Gives `undefined` unless every byte is ASCII. */
const fromAscii = compile<DataView>(emitAscii, new DataView(units.buffer));
const fromUnits = compile(emitUnits, units);

/** Bad UTF-8 fails when `strict`, and becomes U+FFFD otherwise, as proto2 allows. */
export function string(bytes: Uint8Array, view: DataView, start: number, size: number, strict: boolean): string {
  return (size <= LONGEST_SHORT ? fromAscii(view, size, start) : undefined) ?? utf8(bytes, start, start + size, strict);
}

function utf8(bytes: Uint8Array, start: number, end: number, strict: boolean): string {
  // It may take two bytes for each that was sent.
  state.bytes += end - start;
  const length = end - start <= LONGEST_SHORT ? toUnits(bytes, start, end) : -1;
  return length >= 0 ? (fromUnits(units, length, 0) as string) : text(bytes, start, end, strict);
}

/** Turns UTF-8 into UTF-16 in `units`, and returns how many there are, or -1 if it is not valid. */
function toUnits(bytes: Uint8Array, position: number, end: number): number {
  let length = 0;
  while (position < end) {
    let code = bytes[position++];
    if (code > 127) {
      const following = code < 0xe0 ? 1 : code < 0xf0 ? 2 : 3;
      if (code < 0xc2 || code > 0xf4 || position + following > end) return -1;
      code &= 63 >> following;
      for (const after = position + following; position < after; position++) {
        if ((bytes[position] & 0xc0) !== 0x80) return -1;
        code = (code << 6) | (bytes[position] & 63);
      }
      if (following === 2 && (code < 0x800 || (code & 0xf800) === 0xd800)) return -1;
      if (following === 3) {
        if (code < 0x10000 || code > 0x10ffff) return -1;
        units[length++] = 0xd800 | ((code - 0x10000) >> 10);
        code = 0xdc00 | (code & 1023);
      }
    }
    units[length++] = code;
  }
  return length;
}
