import { allocate, copyBytes } from '#platform';
import { Queue } from '../channel/queue.js';
import { BUFFER_OVERHEAD, Chunk, concat, NO_BYTES } from '../codec/read.js';

const NOTHING = new Chunk(NO_BYTES);

/**
 * The unread bytes of a stream, of which those from `position` to `end` of `chunk` lie in one piece. That is a pushed
 * chunk, uncopied, or a buffer that joins several. Bytes are only ever added to that, so frames may point into it.
 */
export class Window {
  chunk = NOTHING;
  position = 0;
  end = 0;
  /** The size of `chunk` if that is a buffer of its own, and otherwise 0. */
  capacity = 0;
  /** The chunks behind it, and how much of the first has been copied to its end. */
  #later: Queue<Uint8Array> | undefined = undefined;
  #laterBytes = 0;
  #copied = 0;

  /** How many bytes have been pushed and belong to no frame yet. */
  get buffered(): number {
    return this.end - this.position + this.#laterBytes;
  }

  /** The memory of the chunks behind it. */
  get laterMemory(): number {
    return this.#laterBytes + (this.#later?.size ?? 0) * BUFFER_OVERHEAD;
  }

  /** The bytes must not change afterwards. */
  push(bytes: Uint8Array): void {
    if (this.buffered === 0) this.#moveTo(new Chunk(bytes), 0);
    else if (bytes.length > 0) {
      this.#later ??= new Queue();
      this.#later.push(bytes);
      this.#laterBytes += bytes.length;
    }
  }

  advance(size: number): void {
    this.position += size;
  }

  /** Up to `most` of the buffered bytes. */
  peek(most: number): Uint8Array {
    const later = (this.#later?.toArray() ?? []).map((bytes, index) => bytes.subarray(index === 0 ? this.#copied : 0));
    return concat([this.chunk.bytes.subarray(this.position, this.end), ...later], Math.min(most, this.buffered));
  }

  #moveTo(chunk: Chunk, position: number): void {
    this.chunk = chunk;
    this.position = position;
    this.end = chunk.bytes.length;
    this.capacity = this.#copied = 0;
  }

  /** Moves on to the next pushed chunk, if all that is unread lies in that one. */
  tryNextChunk(): boolean {
    const held = this.end - this.position;
    if (held > this.#copied) return false;
    const next = this.#later?.shift();
    if (next !== undefined) this.#laterBytes -= next.length - this.#copied;
    this.#moveTo(next === undefined ? NOTHING : new Chunk(next), this.#copied - held);
    return next !== undefined;
  }

  /** Moves the unread bytes to the start of a new buffer. */
  resize(capacity: number): void {
    const buffer = allocate(capacity);
    this.end = copyBytes(this.chunk.bytes, this.position, this.end, buffer, 0);
    this.chunk = new Chunk(buffer);
    this.position = 0;
    this.capacity = capacity;
  }

  /** Adds as much of the later chunks as its buffer has room for, and returns whether that was any. */
  tryFill(): boolean {
    const before = this.end;
    while (this.end < this.capacity && this.#laterBytes > 0) {
      const next = this.#later?.first as Uint8Array;
      const size = copyBytes(next, this.#copied, next.length, this.chunk.bytes, this.end);
      this.end += size;
      this.#laterBytes -= size;
      this.#copied += size;
      if (this.#copied < next.length) break;
      this.#later?.shift();
      this.#copied = 0;
    }
    return this.end > before;
  }

  /** Lets go of what has been read, unless that would copy much to free little. */
  compact(): void {
    const held = this.end - this.position;
    if (this.position === 0 || this.#copied > 0 || (this.capacity > 0 && 4 * held >= this.capacity)) return;
    this.#moveTo(held === 0 ? NOTHING : new Chunk(concat([this.chunk.bytes.subarray(this.position, this.end)])), 0);
  }
}
