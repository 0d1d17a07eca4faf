import { peerError } from '../errors.js';
import { FIRST_CONTROL_ID } from './items.js';
import type { Header, HeaderFields, HeaderReader } from './layout.js';

const NOTHING: Buffer = Buffer.alloc(0);

/**
 * Bytes in, frames out, with no I/O. It is a cursor: after `next()` its fields describe one frame, and the caller
 * may stop between any two. A frame inside one chunk is not copied; one that spans chunks is copied once.
 */
export class FrameReader implements Header {
  /** The payload is `bytes` from `start` to `end`, and its header lies just before it. */
  bytes = NOTHING;
  start = 0;
  end = 0;
  id = 0;
  header: HeaderFields | undefined = undefined;
  headerSize = 0;
  payloadSize = 0;
  /** The whole size of the frame that `next()` is waiting to complete, or 0 until its header is there. */
  awaitedSize = 0;
  /** The largest frame that it may allocate for. A larger one waits until this is raised. */
  allowance = Infinity;
  /** How far a control frame may pass `maxFrameBytes`, so that a payload at the limit still fits in a call. */
  controlSlack = 0;
  /** How many bytes `resync` has passed over. */
  skipped = 0;
  /** The chunk being read, and where in it the next frame starts. */
  input = NOTHING;
  position = 0;
  readonly maxFrameBytes: number;

  readonly #layout: HeaderReader;
  readonly #resync: boolean;
  /** Chunks behind `input`. */
  #later: Buffer[] | undefined = undefined;
  /** A frame being put together, and how much of it is there. */
  #partial: Buffer | undefined = undefined;
  #filled = 0;

  constructor(layout: HeaderReader, maxFrameBytes: number, resync = false) {
    this.#layout = layout;
    this.maxFrameBytes = maxFrameBytes;
    this.#resync = resync;
  }

  /** How many bytes have been pushed and belong to no frame yet. */
  get buffered(): number {
    const size = this.#filled + this.input.length - this.position;
    return this.#later?.reduce((sum, chunk) => sum + chunk.length, size) ?? size;
  }

  /** Whether this frame lies in `input` with more behind it, and no other chunk waits. */
  get isAmongFrames(): boolean {
    return this.position < this.input.length && this.bytes === this.input && this.#later === undefined;
  }

  /** Goes back to the start of such a frame, for a caller that reads `input` itself and moves `position` on. */
  rewind(): number {
    this.position = this.start - this.headerSize;
    return this.position;
  }

  /** The chunk must not change afterwards. While the cursor is on a frame, `input` stays as it is. */
  push(chunk: Buffer): void {
    if (this.#later === undefined && this.position === this.input.length && this.bytes === NOTHING) {
      this.input = chunk;
      this.position = 0;
    } else if (this.#later === undefined) this.#later = [chunk];
    else this.#later.push(chunk);
  }

  /** Moves to the next frame, or returns false. Throws `bad_header` or `frame_too_large`, and then stays there. */
  next(): boolean {
    const input = this.input;
    const position = this.position;
    if (this.awaitedSize === 0 && position < input.length && this.#readHeader(input, position)) {
      const start = this.position + this.headerSize;
      const end = start + this.payloadSize;
      if (end <= input.length) {
        // Storing the same pointer again would still cost V8's write barrier.
        if (this.bytes !== input) this.bytes = input;
        this.start = start;
        this.end = this.position = end;
        return true;
      }
      this.awaitedSize = this.headerSize + this.payloadSize;
    }
    return this.awaitedSize > 0 ? this.#assemble() : this.#joinHeader();
  }

  /** Up to `most` of the buffered bytes, for an error to show. */
  peek(most: number): Buffer {
    const parts = [this.#partial?.subarray(0, this.#filled) ?? NOTHING, this.input.subarray(this.position)];
    return Buffer.concat([...parts, ...(this.#later ?? [])], Math.min(most, this.buffered));
  }

  /** Forgets every buffered byte. */
  clear(): void {
    this.bytes = this.input = NOTHING;
    this.#later = this.#partial = undefined;
    this.position = this.#filled = this.awaitedSize = 0;
  }

  #readHeader(input: Buffer, position: number): boolean {
    if (!(this.#resync ? this.#seekHeader(input) : this.#layout.read(input, position, input.length, this)))
      return false;
    if (this.payloadSize > this.maxFrameBytes) this.#checkSize();
    return true;
  }

  /** Passes over what comes before the constant bytes, or before a start of them at the chunk's end. */
  #seekHeader(input: Buffer): boolean {
    const magic = this.#layout.magic as Buffer;
    let position = input.indexOf(magic, this.position);
    if (position < 0) {
      position = Math.max(this.position, input.length - magic.length + 1);
      while (magic.compare(input, position, input.length, 0, input.length - position) !== 0) position++;
    }
    this.skipped += position - this.position;
    this.position = position;
    return this.#layout.read(input, position, input.length, this);
  }

  #checkSize(): void {
    if (this.id >= FIRST_CONTROL_ID && this.payloadSize <= this.maxFrameBytes + this.controlSlack) return;
    const limit = `maxFrameBytes is ${this.maxFrameBytes}`;
    throw peerError('frame_too_large', `a header announces ${this.payloadSize} bytes, and ${limit}`);
  }

  /** Carries the start of a header over to the next chunk. An idle reader keeps no chunk alive. */
  #joinHeader(): boolean {
    this.bytes = NOTHING;
    const rest = this.position < this.input.length ? this.input.subarray(this.position) : NOTHING;
    const later = this.#later;
    if (later === undefined) {
      if (this.position > 0) this.input = rest === NOTHING ? rest : Buffer.from(rest);
      this.position = 0;
      return false;
    }
    this.input = rest === NOTHING && later.length === 1 ? later[0] : Buffer.concat([rest, ...later]);
    this.#later = undefined;
    this.position = 0;
    return this.next();
  }

  #assemble(): boolean {
    this.bytes = NOTHING;
    const size = this.awaitedSize;
    if (size > this.allowance) return false;
    const partial = this.#partial ?? Buffer.allocUnsafe(size);
    this.#partial = partial;
    for (;;) {
      const copied = this.input.copy(partial, this.#filled, this.position);
      this.#filled += copied;
      this.position += copied;
      if (this.#filled === size) break;
      this.input = this.#later?.shift() ?? NOTHING;
      this.position = 0;
      if (this.#later?.length === 0) this.#later = undefined;
      if (this.input === NOTHING) return false;
    }
    this.bytes = partial;
    this.start = this.headerSize;
    this.end = size;
    this.#partial = undefined;
    this.#filled = this.awaitedSize = 0;
    return true;
  }
}
