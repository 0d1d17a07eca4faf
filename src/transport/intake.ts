import type { Duplex } from 'node:stream';
import type { Withdraw } from '../channel/wait.js';
import { Chunk, NO_BYTES } from '../codec/read.js';
import { ALLOWANCE, type ByteBudget } from '../dispatch/byte-budget.js';
import type { Frame } from '../dispatch/delivery.js';
import type { Sprint } from '../dispatch/sprint.js';
import { peerError, TagwireError } from '../errors.js';
import { FIRST_CONTROL_ID } from '../framing/items.js';
import type { FrameReader } from '../framing/reader.js';
import { opensWithHttp } from './diagnose.js';
import { EMPTY_READER, type ReaderPool } from './reader-pool.js';
import type { RoutedFrame } from './route.js';

const NO_CHUNK = new Chunk(NO_BYTES);
/** A sink copies what it keeps before it runs a handler, so one frame object serves every link. */
const frame: RoutedFrame = {
  key: 0,
  chunk: NO_CHUNK,
  start: 0,
  end: 0,
  header: undefined,
  headerBytes: 0,
  call: undefined,
  twin: undefined,
};

/** Why no more frames were taken: there are none, the sink wants none, or the next may get its turn at once. */
type Halt = 'starved' | 'stalled' | 'parked';

export interface FrameSink {
  readonly budget: ByteBudget;
  wantsFrame(): boolean;
  /** A way to take frames straight from the chunk, if they need nothing else. */
  startSprint(reader: FrameReader, chunk: Chunk): Sprint | undefined;
  /** The frame object is reused. It may throw a `TagwireError`, which ends the input. */
  takeFrame(frame: Frame): void;
  /** Reading has paused, and goes on with the next `pump`. */
  stalled(): void;
  /** Every whole frame that has been read was taken. */
  starved(): void;
  badInput(error: TagwireError): void;
}

/** A stream's read side. It feeds frames to its sink for as long as that wants them, and pauses the stream otherwise. */
export class Intake {
  stream: Duplex;
  reader: FrameReader = EMPTY_READER;
  bytesRead = 0;
  /** Whether this side has stopped reading, so that the time is not the peer's. */
  paused = false;
  /** Set once no more frames are taken; from then on, what comes is counted here and thrown away. */
  discarded: number | undefined = undefined;
  /** Sees every byte that comes in. */
  tap: ((bytes: Buffer) => void) | undefined = undefined;

  readonly #sink: FrameSink;
  readonly #readers: ReaderPool;
  #chunk = NO_CHUNK;
  #sniffing: boolean;
  #pumping = false;
  #sprint: Sprint | undefined = undefined;
  #willReadAhead = false;
  /** What the budget has granted for the frame being read. */
  #reserved = 0;
  #withdraw: Withdraw | undefined = undefined;

  constructor(stream: Duplex, readers: ReaderPool, sink: FrameSink, refuseHttp: boolean) {
    this.stream = stream;
    this.#readers = readers;
    this.#sink = sink;
    this.#sniffing = refuseHttp;
  }

  /** Where in the stream the last frame that was taken ends. */
  get bytesTaken(): number {
    return this.bytesRead - this.reader.buffered;
  }

  push(bytes: Buffer): void {
    this.tap?.(bytes);
    this.bytesRead += bytes.length;
    if (this.discarded !== undefined) this.discarded += bytes.length;
    else {
      if (this.reader === EMPTY_READER) this.reader = this.#readers.take();
      this.reader.push(bytes);
      this.pump();
    }
  }

  /** Takes what the stream has read ahead. Node would drop that with a reset stream. */
  salvage(): void {
    const { stream } = this;
    const { bytesRead } = this;
    const bytes = stream.readableLength > 0 ? stream.read() : null;
    // A live stream also emits what `read` returns.
    if (Buffer.isBuffer(bytes) && this.bytesRead === bytesRead) this.push(bytes);
  }

  pump(mayPark = true): void {
    if (this.#pumping || this.#sprint?.resumed || this.discarded !== undefined) return;
    this.#stopSprint();
    this.#pumping = true;
    let halt: Halt = 'stalled';
    try {
      halt = this.#sniffing && !this.#sniff() ? 'starved' : this.#takeFrames(mayPark);
    } catch (thrown) {
      if (!(thrown instanceof TagwireError)) throw thrown;
      this.#sink.badInput(thrown);
    } finally {
      this.#pumping = false;
    }
    frame.chunk = NO_CHUNK;
    if (halt === 'parked') return;
    const starved = halt === 'starved';
    if (starved) this.#chunk = NO_CHUNK;
    if (this.discarded !== undefined) return;
    if (starved && this.reader !== EMPTY_READER && this.reader.buffered === 0) {
      this.#readers.giveBack(this.reader);
      this.reader = EMPTY_READER;
    }
    this.#setPaused(!starved || this.reader.awaitedSize > this.reader.allowance);
    if (starved) this.#sink.starved();
    else this.#sink.stalled();
  }

  #takeFrames(mayPark: boolean): Halt {
    const { reader } = this;
    const sink = this.#sink;
    // A frame that has its reservation is never paused: paused half-read frames could fill the budget for good.
    while (sink.wantsFrame() || this.#reserved > 0) {
      if (!reader.next()) {
        if (reader.awaitedSize <= reader.allowance || !this.#reserve(reader.awaitedSize)) return 'starved';
        continue;
      }
      // For a lone frame a sprint would only add to the latency.
      const isWorthIt = reader.isAmongFrames && reader.id < FIRST_CONTROL_ID;
      this.#sprint = isWorthIt ? sink.startSprint(reader, this.#chunkOf(reader.input)) : undefined;
      if (this.#sprint !== undefined) {
        const position = reader.rewind();
        if (this.#sprint.run() && mayPark) return this.#readAheadLater();
        this.#stopSprint();
        if (reader.position !== position || this.discarded !== undefined) continue;
        reader.next();
      }
      sink.takeFrame(this.#current());
      if (this.#reserved > 0) this.#unreserve();
    }
    return 'stalled';
  }

  /**
   * An async handler often needs no more than a few promise callbacks, and the frames behind it then never have to be
   * queued. So they are read ahead only once those have all run, which is still before any timer or other input.
   */
  #readAheadLater(): Halt {
    if (!this.#willReadAhead) queueMicrotask(() => process.nextTick(() => this.#readAhead()));
    this.#willReadAhead = true;
    return 'parked';
  }

  #readAhead(): void {
    this.#willReadAhead = false;
    this.pump(false);
  }

  #stopSprint(): void {
    this.#sprint?.stop();
    this.#sprint = undefined;
  }

  #chunkOf(bytes: Buffer): Chunk {
    if (this.#chunk.bytes !== bytes) this.#chunk = new Chunk(bytes);
    return this.#chunk;
  }

  #current(): Frame {
    const { reader } = this;
    frame.chunk = this.#chunkOf(reader.bytes);
    frame.key = reader.id;
    frame.start = reader.start;
    frame.end = reader.end;
    frame.header = reader.header;
    frame.headerBytes = 0;
    frame.call = frame.twin = undefined;
    return frame;
  }

  /** Whether the first bytes are known not to be HTTP. */
  #sniff(): boolean {
    const verdict = opensWithHttp(this.reader.peek(16));
    if (verdict) throw peerError('http_request', 'the peer sent an HTTP request, and this port takes only frames');
    this.#sniffing = verdict === undefined;
    return !this.#sniffing;
  }

  #reserve(size: number): boolean {
    const grant = (): void => {
      this.#reserved = this.reader.allowance = size;
    };
    if (this.reader.buffered >= size) {
      // It is in memory already, so waiting would save nothing.
      this.#withdraw?.();
      this.#withdraw = undefined;
      this.#sink.budget.used += size;
      grant();
    } else if (this.#withdraw !== undefined) return false;
    else if (this.#sink.budget.tryReserve(size)) grant();
    else this.#await(size, grant);
    return this.#reserved > 0;
  }

  /** Pumps again once the budget has room. */
  awaitBudget(): void {
    if (this.#withdraw === undefined) this.#await(0, () => {});
  }

  #await(size: number, grant: () => void): void {
    this.#withdraw = this.#sink.budget.enlist(size, () => {
      this.#withdraw = undefined;
      grant();
      queueMicrotask(() => this.pump());
    });
  }

  #unreserve(): void {
    this.#sink.budget.release(this.#reserved);
    this.#reserved = 0;
    this.reader.allowance = ALLOWANCE;
  }

  #setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.stream.pause();
    else this.stream.resume();
  }

  /** Hands over the whole frames that have been read, wanted or not. */
  takeRest(): void {
    this.#stopSprint();
    this.reader.allowance = Math.max(this.reader.allowance, this.reader.buffered);
    try {
      while (this.discarded === undefined && !this.#sniffing && this.reader.next())
        this.#sink.takeFrame(this.#current());
    } catch (thrown) {
      if (!(thrown instanceof TagwireError)) throw thrown;
    }
  }

  /** Takes no more frames, but reads on: closing with unread input would reset the peer, and lose what it was sent. */
  stop(): void {
    if (this.discarded !== undefined) return;
    this.#stopSprint();
    this.discarded = this.reader.buffered;
    this.reader.clear();
    this.#chunk = NO_CHUNK;
    this.#withdraw?.();
    this.#unreserve();
    this.#setPaused(false);
  }
}
