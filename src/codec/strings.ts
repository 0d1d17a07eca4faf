// Making strings is most of what decoding costs. `Buffer#toString` crosses into C++, which takes longer than a
// short string's characters do, so short ASCII goes through one `String.fromCharCode` call of exactly its length.
// Slicing one string made for the whole chunk is faster still, but a slice keeps its parent alive.
import { isUtf8 } from 'node:buffer';
import { fail } from './fault.js';

type AsciiReader = (bytes: Buffer, start: number) => string | undefined;

const LONGEST_SHORT = 48;

function compileAscii(size: number): AsciiReader {
  if (size === 0) return () => '';
  const names = Array.from({ length: size }, (_, index) => `c${index}`);
  const loads = names.map((name, index) => `${name} = b[p + ${index}]`);
  const body = `const ${loads}; if ((${names.join(' | ')}) < 128) return String.fromCharCode(${names});`;
  return new Function('b', 'p', body) as AsciiReader;
}

const asciiReaders = Array.from({ length: LONGEST_SHORT + 1 }, (_, size) => compileAscii(size));

/** Bad UTF-8 fails when `strict`, and becomes U+FFFD otherwise, as proto2 allows. */
export function string(bytes: Buffer, start: number, size: number, strict: boolean): string {
  return (size <= LONGEST_SHORT ? asciiReaders[size](bytes, start) : undefined) ?? utf8(bytes, start, size, strict);
}

function utf8(bytes: Buffer, start: number, size: number, strict: boolean): string {
  const text = bytes.toString(undefined, start, start + size);
  if (strict && text.includes('\uFFFD') && !isUtf8(bytes.subarray(start, start + size))) {
    fail('the string is not valid UTF-8');
  }
  return text;
}
