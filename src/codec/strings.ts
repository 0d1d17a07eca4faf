// Making strings is most of what decoding costs, and `Buffer#toString` crosses into C++, which takes longer than a
// short string's characters do. So one crossing makes a Latin-1 string of the next few kilobytes, and short ASCII is
// copied out of that. `String.fromCharCode` of each byte was slower. A bare slice is faster, but pins its parent.
import { isUtf8 } from 'node:buffer';
import { fail } from './fault.js';
import { state } from './read.js';

const LONGEST_SHORT = 128;
const WINDOW_BYTES = 4096;
/** V8 copies a shorter substring, and points a longer one into its parent. */
const SHORTEST_SLICE = 13;
const HIGH_BITS = 0x80808080 | 0;

/** For each count of bytes up to 16, four words with the high bits of that many bytes set. */
const MASKS = Int32Array.from({ length: 17 * 4 }, (_, index) => {
  const count = (index >> 2) - 4 * (index & 3);
  return count <= 0 ? 0 : HIGH_BITS >>> (8 * Math.max(0, 4 - count));
});

/** It knows its chunk by number, so that it keeps no read buffer alive. */
const window = { chunk: 0, start: 0, end: 0, text: '' };

/** It reads up to 16 bytes past the range, and masks them off: a loop whose length varies costs a mispredicted branch. */
function isAscii(view: DataView, start: number, size: number): boolean {
  let seen = 0;
  for (; size > 16; size -= 16, start += 16) {
    seen |= view.getInt32(start, true) | view.getInt32(start + 4, true);
    seen |= view.getInt32(start + 8, true) | view.getInt32(start + 12, true);
  }
  const mask = size * 4;
  seen = (seen & HIGH_BITS) | (view.getInt32(start, true) & MASKS[mask]);
  seen |= (view.getInt32(start + 4, true) & MASKS[mask + 1]) | (view.getInt32(start + 8, true) & MASKS[mask + 2]);
  return (seen | (view.getInt32(start + 12, true) & MASKS[mask + 3])) === 0;
}

function moveWindow(bytes: Buffer, start: number): void {
  window.chunk = state.chunk;
  window.start = start;
  window.end = Math.min(bytes.length, start + WINDOW_BYTES);
  window.text = bytes.toString('latin1', start, window.end);
}

/** Bad UTF-8 fails when `strict`, and becomes U+FFFD otherwise, as proto2 allows. */
export function string(bytes: Buffer, view: DataView, start: number, size: number, strict: boolean): string {
  const end = start + size;
  if (size > LONGEST_SHORT || end + 16 > bytes.length || !isAscii(view, start, size)) {
    return utf8(bytes, start, end, strict);
  }
  if (window.chunk !== state.chunk || end > window.end || start < window.start) moveWindow(bytes, start);
  const at = start - window.start;
  if (size < SHORTEST_SLICE) return window.text.substring(at, at + size);
  // Searching a concatenation makes V8 flatten it into a string of its own, which lets go of the window.
  const first = String.fromCharCode(bytes[start]);
  const text = first + window.text.substring(at + 1, at + size);
  text.endsWith(first);
  return text;
}

function utf8(bytes: Buffer, start: number, end: number, strict: boolean): string {
  const text = bytes.toString(undefined, start, end);
  if (strict && text.includes('\uFFFD') && !isUtf8(bytes.subarray(start, end))) fail('the string is not valid UTF-8');
  return text;
}
