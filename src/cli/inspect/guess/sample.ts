import { Chunk, skip } from '../../../codec/read.js';
import { algorithmOf, overlappingSummer } from '../../../wire/checksums.js';

const BLOCK = 1024;

/** Bytes that are asked about again and again. No answer costs time in proportion to a frame's size twice. */
export class Sample {
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly #sum = overlappingSummer(0);
  readonly #verdicts = new Map<number, boolean>();
  /** For a field's start: where the first field of a later block starts, or -1 if a wrong one comes before. */
  readonly #exits = new Map<number, number>();
  /** How many more bytes may be searched for the ends of groups, which are rare in messages and common in noise. */
  #groupEffort = 16 * 1024 * 1024;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
    this.view = new Chunk(bytes).view;
  }

  sum(algorithm: string, start: number, end: number): number {
    return this.#sum(algorithmOf(algorithm), this.view, start, end);
  }

  /** Whether a range is a sequence of well-formed protobuf fields. */
  isProtobuf(start: number, end: number): boolean {
    const key = start * 2 ** 26 + end;
    let verdict = this.#verdicts.get(key);
    if (verdict !== undefined) return verdict;
    let at = start;
    while (at >= 0 && at - (at % BLOCK) + BLOCK <= end) {
      const exit = this.#exits.get(at) ?? this.#walk(at, at - (at % BLOCK) + BLOCK);
      this.#exits.set(at, exit);
      at = exit;
    }
    verdict = this.#walk(at, end) === end;
    this.#verdicts.set(key, verdict);
    return verdict;
  }

  /** Where the first field starts that is at or past `until`, or -1. */
  #walk(from: number, until: number): number {
    let at = from;
    const varint = (longest: number): number => {
      for (let [value, count] = [0, 0]; count < longest && at < this.bytes.length; count++) {
        value += (this.bytes[at] & 127) * 128 ** count;
        if (this.bytes[at++] < 128) return value;
      }
      return Number.NaN;
    };
    while (at >= 0 && at < until) {
      const tag = varint(5);
      if (!(tag >= 8 && tag < 2 ** 32)) return -1;
      const wireType = tag & 7;
      const size = wireType === 0 ? 0 * varint(10) : wireType === 2 ? varint(5) : wireType === 1 ? 8 : 4;
      if (wireType === 4 || wireType > 5 || !(size >= 0)) return -1;
      at = wireType === 3 ? this.#skipGroup(at, tag) : at + size;
    }
    return at;
  }

  #skipGroup(at: number, tag: number): number {
    const end = Math.min(this.bytes.length, at + Math.max(256, this.#groupEffort >> 4));
    this.#groupEffort -= end - at;
    try {
      return skip(this.bytes, at, end, tag, 0);
    } catch {
      return -1;
    }
  }
}
