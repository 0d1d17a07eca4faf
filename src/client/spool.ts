import { Queue } from '../channel/queue.js';
import { TagwireError } from '../errors.js';
import type { Flushed } from '../gen/index.js';
import type { MessageType } from '../schema/message-type.js';
import type { ClientSettings } from './options.js';
import type { Uplink } from './uplink.js';

export interface StoredFrame {
  readonly bytes: Buffer;
  readonly type: MessageType;
  /** How many connections were lost while it was unconfirmed. */
  tries: number;
}

/** A request or a flush, which keeps its place among the frames. */
export interface Step {
  /** Of the payload that it holds. */
  readonly size: number;
  run(link: Uplink): void;
}

const MOST_TRIES = 5;
/** What keeping a frame costs beyond its bytes. */
const OVERHEAD = 200;

const sizeOf = (entry: StoredFrame | Step): number => ('bytes' in entry ? entry.bytes.length : entry.size) + OVERHEAD;

/**
 * What is to be sent once there is a connection and, with `resend`, what has been sent and not confirmed.
 *
 * One bad frame can end every connection that carries it. So after a loss an empty flush must first show that the
 * server is serving; then one frame is let out, and each confirmation doubles that window. The frames before the bad
 * one get through, and it is at last tried alone.
 */
export class Spool {
  /** The connection that takes traffic, if there is one. */
  link: Uplink | undefined = undefined;
  bytes = 0;
  /** Whether a flush has been answered since the last loss. */
  progressed = false;

  readonly #resend: ClientSettings['resend'];
  readonly #maxBytes: number;
  readonly #onFlushed: (flushed: Flushed) => void;
  readonly #onChange: () => void;
  readonly #waiting = new Queue<StoredFrame | Step>();
  readonly #unconfirmed = new Queue<StoredFrame>();
  #window = Infinity;
  /** The frames and bytes that have gone out since the last flush. */
  #unflushed = 0;
  #unflushedBytes = 0;
  #timer: NodeJS.Timeout | undefined = undefined;
  #pumping = false;

  constructor(settings: ClientSettings, onFlushed: (flushed: Flushed) => void, onChange: () => void) {
    this.#resend = settings.resend;
    this.#maxBytes = settings.resend?.maxBytes ?? settings.maxWriteBytes;
    this.#onFlushed = onFlushed;
    this.#onChange = onChange;
  }

  /** The connection, if a frame can be encoded straight into it. */
  get direct(): Uplink | undefined {
    return this.#resend === undefined && this.#waiting.size === 0 ? this.link : undefined;
  }

  get hasRoom(): boolean {
    return this.bytes < this.#maxBytes / 16 && !this.link?.outbox.full;
  }

  get isEmpty(): boolean {
    return this.#waiting.size === 0 && this.#unconfirmed.size === 0;
  }

  /** Throws `queue_full`, except for a step that holds nothing. */
  add(entry: StoredFrame | Step): void {
    const size = sizeOf(entry);
    if (this.bytes > 0 && size > OVERHEAD && this.bytes + size > this.#maxBytes) {
      throw new TagwireError('queue_full', `${this.bytes} bytes are waiting; await drained() when send returns false`);
    }
    this.bytes += size;
    this.#waiting.push(entry);
    this.pump();
  }

  withdraw(step: Step): void {
    for (const entry of this.#waiting.extract((each) => each === step, 1)) this.#forget(entry);
    this.#onChange();
  }

  /** Starts on a connection that is ready for traffic. */
  attach(link: Uplink): void {
    this.link = link;
    if (this.#window === 0) this.flush(link);
    this.pump();
  }

  pump(): void {
    if (this.#pumping) return;
    this.#pumping = true;
    for (let entry = this.#waiting.first; entry && this.link?.outbox.full === false; entry = this.#waiting.first) {
      if ('bytes' in entry && this.#unconfirmed.size >= this.#windowFor(entry)) break;
      this.#waiting.shift();
      if ('bytes' in entry) this.#write(this.link, entry);
      else {
        this.#forget(entry);
        entry.run(this.link);
      }
    }
    this.#pumping = false;
  }

  /** A frame has its last try alone. Tries never rise along the line, so the oldest frame decides. */
  #windowFor(next: StoredFrame): number {
    return (this.#unconfirmed.first ?? next).tries >= MOST_TRIES - 1 ? Math.min(1, this.#window) : this.#window;
  }

  #write(link: Uplink, frame: StoredFrame): void {
    link.outbox.share(frame.bytes);
    if (this.#resend === undefined) {
      this.#forget(frame);
      return;
    }
    this.#unconfirmed.push(frame);
    this.#unflushed++;
    this.#unflushedBytes += sizeOf(frame);
    if (this.#unconfirmed.size >= this.#windowFor(frame) || this.#unflushedBytes >= this.#maxBytes / 64)
      this.flush(link);
    else this.#timer ??= setTimeout(() => this.flush(link), this.#resend.flushIntervalMs);
  }

  /** Asks for confirmation of what has gone out. `done` is told whether it came. */
  flush(link: Uplink, done?: (confirmed: boolean) => void): void {
    const covered = this.#unflushed;
    this.#forgetUnflushed();
    link.flush((flushed) => {
      if (flushed !== undefined) {
        for (const frame of this.#unconfirmed.extract(() => true, covered)) this.#forget(frame);
        if (covered > 0 || this.#window === 0) this.#window = Math.max(1, this.#window * 2);
        this.progressed = true;
        this.#onFlushed(flushed);
      }
      done?.(flushed !== undefined);
      this.pump();
      this.#onChange();
    });
  }

  /** The link takes nothing new. A last flush may still spare some frames a second sending. */
  retire(link: Uplink): void {
    if (this.link !== link) return;
    this.link = undefined;
    if (this.#unflushed > 0 && link.goingAway) this.flush(link);
  }

  /** Puts unconfirmed frames back in line, after a loss. Returns one that has had all its tries. */
  rewind(link: Uplink): StoredFrame | undefined {
    this.#forgetUnflushed();
    this.progressed = false;
    const frames = this.#unconfirmed.extract(() => true);
    if (this.#resend !== undefined) this.#window = 0;
    // A server that said it was leaving was not brought down by a frame.
    if (!link.goingAway) for (const frame of frames) frame.tries++;
    if (frames.length === 1 && frames[0].tries >= MOST_TRIES && !link.goingAway) {
      this.#forget(frames[0]);
      return frames[0];
    }
    for (const frame of frames.reverse()) this.#waiting.unshift(frame);
    return undefined;
  }

  /** Gives everything up, and returns how many frames that was. */
  clear(): number {
    this.#forgetUnflushed();
    this.link = undefined;
    this.bytes = 0;
    const entries = [...this.#unconfirmed.extract(() => true), ...this.#waiting.extract(() => true)];
    return entries.filter((entry) => 'bytes' in entry).length;
  }

  #forget(entry: StoredFrame | Step): void {
    this.bytes -= sizeOf(entry);
  }

  #forgetUnflushed(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#unflushed = this.#unflushedBytes = 0;
  }
}
