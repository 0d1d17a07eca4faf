import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { Queue } from '../channel/queue.js';
import { Writer } from '../codec/writer.js';
import { TagwireError } from '../errors.js';

/** Frames are combined until the end of the tick, or until they make this much. */
const FLUSH_BYTES = 64 * 1024;
/** The stream gets no more at a time, so that a slow reader's progress shows. */
const PIECE_BYTES = 256 * 1024;
/** After this much in one tick `send` says to wait, so that a loop cannot starve the rest of the program. */
const BURST_BYTES = 1024 * 1024;

/** Writers are lent for a tick, so an idle connection has none. */
const spareWriters: Writer[] = [];
let dirty: Outbox[] = [];

function recycle(writer: Writer): void {
  writer.position = 0;
  if (spareWriters.length < 64 && writer.buffer.length <= PIECE_BYTES) spareWriters.push(writer);
}

function flushDirty(): void {
  const outboxes = dirty;
  dirty = [];
  for (const outbox of outboxes) outbox.endTick();
}

export interface OutboxOwner {
  /** The unsent bytes past which senders are told to wait. */
  readonly highWater: number;
  /** Bytes went to the stream or left it, and `full` may have changed. */
  unsentChanged(): void;
}

/** A stream's write side. Frames are encoded straight into a buffer, and go out together. */
export class Outbox {
  stream: Duplex;
  /** Whether the peer is so far behind that senders should wait. */
  full = false;
  /** Nothing more can be written. */
  closed = false;
  /** While the stream is being replaced, frames wait here. */
  corked = false;
  /** How many bytes the stream has been given. */
  handed = 0;
  /** Sees every byte that goes out. */
  tap: ((bytes: Buffer) => void) | undefined = undefined;

  readonly #owner: OutboxOwner;
  #writer: Writer | undefined = undefined;
  /** Where the frame being encoded starts, or -1. */
  #mark = -1;
  #queue: Queue<Buffer> | undefined = undefined;
  #queued = 0;
  #burst = 0;
  #dirty = false;
  #waiters: (() => void)[] | undefined = undefined;

  constructor(stream: Duplex, owner: OutboxOwner) {
    this.stream = stream;
    this.#owner = owner;
  }

  get unsent(): number {
    const own = (this.#writer?.position ?? 0) + this.#queued;
    return this.stream.destroyed ? own : own + this.stream.writableLength;
  }

  /** As `unsent`, but 0 while the stream keeps up and frames only wait for the end of the tick. */
  get backlog(): number {
    return this.stream.writableLength > 0 ? this.unsent : 0;
  }

  /** Lends the writer for one frame. Follow it with `commit`, or with `rollBack` if encoding throws. */
  begin(): Writer {
    if (this.#mark >= 0) throw new TagwireError('bad_message', 'a message was sent while another was being encoded');
    this.#writer ??= spareWriters.pop() ?? new Writer(256);
    this.#mark = this.#writer.position;
    return this.#writer;
  }

  rollBack(): void {
    if (this.#writer !== undefined) this.#writer.position = this.#mark;
    this.#mark = -1;
  }

  /** `false` means that the sender should wait, or that the frame went nowhere. */
  commit(): boolean {
    this.#mark = -1;
    if (this.closed === true) {
      this.#writer = undefined;
      return false;
    }
    if ((this.#writer as Writer).position >= FLUSH_BYTES) this.flush();
    return this.#schedule();
  }

  /** Sends a frame that is already encoded and will not change. A lone or large one is not copied. */
  share(frame: Buffer): boolean {
    if (this.closed) return false;
    if (frame.length < FLUSH_BYTES && (this.#writer !== undefined || this.#queued > 0)) {
      this.begin().raw(frame);
      return this.commit();
    }
    this.#seal();
    this.#enqueue(frame);
    if (frame.length >= FLUSH_BYTES) this.flush();
    return this.#schedule();
  }

  #schedule(): boolean {
    if (this.#dirty === false) this.#markDirty();
    return this.full === false && this.#burst < BURST_BYTES && this.closed === false;
  }

  #markDirty(): void {
    this.#dirty = true;
    if (dirty.push(this) === 1) process.nextTick(flushDirty);
  }

  flushEarly(): void {
    if (this.#dirty) this.flush();
  }

  endTick(): void {
    this.#dirty = false;
    this.flush();
    this.#burst = 0;
  }

  /** Gives the stream what it has room for. Call it on the stream's `drain` too. */
  flush(): void {
    const { stream } = this;
    if (stream.destroyed || stream.writableEnded || this.corked) return;
    const room = Math.max(stream.writableHighWaterMark, 1);
    if (this.#queued === 0 && stream.writableLength === 0) this.#writeInPlace();
    // Behind a full stream small frames go on gathering, so that a backlog is a few large buffers.
    if (stream.writableLength < room || (this.#writer?.position ?? 0) >= FLUSH_BYTES || this.closed) this.#seal();
    while (this.#queued > 0 && stream.writableLength < room && !stream.destroyed) this.#handOver();
    if (this.closed && this.#queued === 0) stream.end();
    this.full = stream.writableNeedDrain && this.unsent >= this.#owner.highWater;
    if (!this.full) this.#wake();
    this.#owner.unsentChanged();
  }

  #handOver(): void {
    const queue = this.#queue as Queue<Buffer>;
    let piece = queue.shift() as Buffer;
    if (piece.length > PIECE_BYTES) {
      queue.unshift(piece.subarray(PIECE_BYTES));
      piece = piece.subarray(0, PIECE_BYTES);
    }
    this.#queued -= piece.length;
    this.#write(piece);
  }

  /** A plain socket usually hands everything to the kernel at once, and then the writer can be used again, uncopied. */
  #writeInPlace(): void {
    const writer = this.#writer;
    if (writer === undefined || writer.position === 0 || writer.position > PIECE_BYTES || this.#mark >= 0) return;
    if (Object.getPrototypeOf(this.stream) !== Socket.prototype || this.tap !== undefined) return;
    this.#writer = undefined;
    this.#write(writer.buffer.subarray(0, writer.position));
    if (this.stream.writableLength === 0) recycle(writer);
  }

  #write(piece: Buffer): void {
    this.handed += piece.length;
    this.#burst += piece.length;
    this.tap?.(piece);
    this.stream.write(piece);
  }

  #seal(): void {
    const writer = this.#writer;
    if (writer === undefined || this.#mark >= 0) return;
    this.#writer = undefined;
    if (writer.buffer.length > PIECE_BYTES && writer.position > writer.buffer.length / 4) {
      this.#enqueue(writer.buffer.subarray(0, writer.position));
      return;
    }
    if (writer.position > 0) this.#enqueue(writer.finish());
    recycle(writer);
  }

  #enqueue(bytes: Buffer): void {
    this.#queue ??= new Queue();
    this.#queue.push(bytes);
    this.#queued += bytes.length;
  }

  /** Resolves once there is room or never will be, and not before the event loop has come round. */
  async drained(): Promise<void> {
    await new Promise((resolve) => setImmediate(resolve));
    this.#burst = 0;
    if (!this.full) return;
    await new Promise<void>((resolve) => {
      this.#waiters ??= [];
      this.#waiters.push(resolve);
    });
  }

  #wake(): void {
    const waiters = this.#waiters;
    this.#waiters = undefined;
    if (waiters !== undefined) for (const resolve of waiters) resolve();
  }

  /** Half-closes, after everything that has been written. */
  end(): void {
    this.closed = true;
    this.flush();
  }

  /** The stream is gone. */
  discard(): void {
    this.closed = true;
    this.full = false;
    this.#writer = this.#queue = undefined;
    this.#queued = 0;
    this.#wake();
    this.#owner.unsentChanged();
  }
}
