import type { Chunk } from '../codec/read.js';
import { overlappingSummer, type Summer, sumOf } from './checksums.js';
import { type Frame, fillFrame } from './frame.js';
import { starts, type WrongSum } from './layout.js';
import { Scanner } from './scanner.js';
import { findByte } from './stuffing.js';

/** The most of a damaged frame that its failure shows. Its length may be damaged too, and cover many good frames. */
const SHOWN_BYTES = 256;
/** So that noise cannot hold the caller for long: this many false frames inside a damaged one count as another. */
const MOST_UNREPORTED = 1024;
/** And this many places are tried inside a frame that is given up. */
const MOST_TRIES = 65_536;

/** Tries each place where a header could start. After a damaged frame it goes on at that frame's second byte. */
export class ResyncScanner extends Scanner {
  readonly #firstByte = this.layout.magic?.[0];
  /** How many bytes from the window's position have been summed in vain; and lie in a frame that was given as damaged. */
  #summed = 0;
  #reported = 0;
  #unreported = 0;
  #overlapping: { chunk: Chunk; sum: Summer } | undefined = undefined;

  /** Twice a frame, so that moving on by one byte at a time does not copy the buffer each time. */
  get largestCapacity(): number {
    return 2 * this.largestFrame;
  }

  next(frame: Frame): boolean {
    const { window } = this;
    while (this.isStalled || this.awaitedSize <= window.end - window.position) {
      const { chunk, position, end } = window;
      const at = this.#seek(position);
      if (at > position) this.skip(at - position);
      const verdict = at < end ? this.#judge(at, this.#summed > 0) : 'unfinished';
      if (verdict === 'good') {
        fillFrame(frame, chunk, at, this.header);
        window.advance(frame.size);
        this.#summed = Math.max(0, this.#summed - frame.size);
        this.awaitedSize = this.#reported = this.diagnosesLeft = 0;
        return true;
      }
      if (verdict === 'unfinished') {
        if (at === end) this.#overlapping = undefined;
        return this.isStalled && window.buffered === end - at && this.#searchInside(frame);
      }
      const size = verdict === 'noise' ? this.awaitedSize : starts[Math.max(verdict.index, verdict.last) + 1] - at;
      this.awaitedSize = 0;
      this.#summed = Math.max(this.#summed, size);
      if (verdict === 'noise' || (this.#reported > 0 && ++this.#unreported < MOST_UNREPORTED)) this.skip(1);
      else {
        this.#unreported = 0;
        this.#reported = size - 1;
        return this.giveDamaged(frame, this.errorOf(verdict, chunk.view, end), Math.min(size, SHOWN_BYTES), 1);
      }
    }
    return false;
  }

  protected override skip(size: number): void {
    // The rest of a damaged frame has been accounted for.
    this.skipped += Math.max(0, size - this.#reported);
    this.#reported = Math.max(0, this.#reported - size);
    this.#summed = Math.max(0, this.#summed - size);
    this.window.advance(size);
  }

  #seek(from: number): number {
    const { chunk, end } = this.window;
    if (this.#firstByte === undefined || chunk.bytes[from] === this.#firstByte) return from;
    return findByte(chunk.view, from, end, this.#firstByte);
  }

  /** What starts at a place. It sets `awaitedSize` to the size that a possible header there gives. */
  #judge(at: number, overlaps: boolean): 'good' | 'noise' | 'unfinished' | WrongSum {
    const { layout, header } = this;
    const { chunk, position, end } = this.window;
    this.awaitedSize = 0;
    if (!overlaps && layout.compiled.read(chunk.view, at, end, header) && header.payloadSize <= this.longestPayload)
      return 'good';
    const verdict = layout.readHeader(chunk.view, at, end, header);
    if (verdict === false) return 'unfinished';
    if (verdict !== true || header.payloadSize > this.longestPayload) return 'noise';
    this.awaitedSize = header.headerSize + header.payloadSize + header.trailerSize;
    if (overlaps && this.#overlapping?.chunk !== chunk) this.#overlapping = { chunk, sum: overlappingSummer(position) };
    const wrong = layout.findWrongSum(chunk.view, end, overlaps ? this.#overlapping?.sum : sumOf);
    if (wrong !== undefined) return wrong;
    if (this.awaitedSize > end - at) return 'unfinished';
    return layout.readTrailer(chunk.view, header) === true ? 'good' : 'noise';
  }

  /** Gives up a frame that will not be finished, if a good one starts inside it. Only a checksum can show that. */
  #searchInside(frame: Frame): boolean {
    const { chunk, position, end } = this.window;
    const { awaitedSize } = this;
    let at = this.layout.checksums.length > 0 ? position + 1 : end;
    for (let tries = 0; at < end && this.#judge(at, true) !== 'good'; tries++) {
      at = tries < MOST_TRIES ? this.#seek(at + 1) : end;
    }
    this.isStalled = at < end;
    this.awaitedSize = at < end ? 0 : awaitedSize;
    if (at >= end) return false;
    const problem = `a header announces a frame of ${awaitedSize} bytes, and a good frame starts ${at - position} bytes on`;
    this.#summed = this.#reported = 0;
    const size = at - position;
    return this.giveDamaged(frame, this.errorOf(problem, chunk.view, end), Math.min(size, SHOWN_BYTES), size);
  }
}
