// Making strings is most of what decoding costs. `Buffer#toString` crosses into C++, which takes longer than a short
// string's characters do, so those go through `String.fromCharCode`, in a function compiled for their exact length.
// Slicing one string for the whole read is faster, but V8 keeps the parent alive behind a slice; making it let go
// costs as much as this does.
import { isUtf8 } from 'node:buffer';
import { fail } from './fault.js';

/** About where the crossing becomes the cheaper way. */
const LONGEST_SHORT = 64;

const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

/** A function for each length, which is compiled when that length is first met. */
function byLength<F extends (...values: never[]) => unknown>(parameters: string, emit: (length: number) => string): F[] {
  const functions: F[] = range(LONGEST_SHORT + 1).map((length) => {
    const compileAndCall = (...values: never[]): unknown => {
      functions[length] = new Function(parameters, emit(length)) as F;
      return functions[length](...values);
    };
    return compileAndCall as F;
  });
  return functions;
}

/** Each gives `undefined` unless every byte is ASCII. It reads whole words, of which the last may overlap. */
const fromAscii = byLength<(view: DataView, start: number) => string | undefined>('v, p', (length) => {
  const width = length < 4 ? 1 : 4;
  const offsets = range(Math.ceil(length / width)).map((word) => Math.min(word * width, length - width));
  const loads = offsets.map((at, word) => `const w${word} = v.getInt${8 * width}(p + ${at}, true);`);
  const codes = range(length).map((at) => {
    const word = Math.floor(at / width);
    return `(w${word} >> ${8 * (at - offsets[word])}) & 127`;
  });
  return `${loads.join('\n')}
    if ((0 ${offsets.map((_, word) => `| w${word}`).join(' ')}) & ${0x80808080 | 0}) return undefined;
    return String.fromCharCode(${codes});`;
});

const fromUnits = byLength<(units: Uint16Array) => string>(
  'units',
  (length) => `return String.fromCharCode(${range(length).map((at) => `units[${at}]`)});`,
);
const units = new Uint16Array(LONGEST_SHORT);

/** Bad UTF-8 fails when `strict`, and becomes U+FFFD otherwise, as proto2 allows. */
export function string(bytes: Buffer, view: DataView, start: number, size: number, strict: boolean): string {
  return (size <= LONGEST_SHORT ? fromAscii[size](view, start) : undefined) ?? utf8(bytes, start, start + size, strict);
}

function utf8(bytes: Buffer, start: number, end: number, strict: boolean): string {
  const length = end - start <= LONGEST_SHORT ? toUnits(bytes, start, end) : -1;
  if (length >= 0) return fromUnits[length](units);
  const text = bytes.toString(undefined, start, end);
  if (strict && text.includes('\uFFFD') && !isUtf8(bytes.subarray(start, end))) fail('the string is not valid UTF-8');
  return text;
}

/** Turns UTF-8 into UTF-16 in `units`, and returns how many there are, or -1 if it is not valid. */
function toUnits(bytes: Buffer, position: number, end: number): number {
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
