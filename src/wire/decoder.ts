import { Chunk } from '../codec/read.js';
import { type CloseReason, peerError, type TagwireError } from '../errors.js';
import { FIRST_CONTROL_ID } from '../schema/message-type.js';
import { unwrap } from './control.js';
import { diagnose, SAMPLE_BYTES } from './diagnose.js';
import { createFrame, type Frame } from './frame.js';
import { unpack } from './framing.js';
import type { Header, Layout } from './layout.js';
import { FrameReader, fillFrame } from './reader.js';
import type { Wire } from './wire.js';

export interface DecoderLimits {
  readonly maxFrameBytes: number;
  readonly maxDecodedObjects: number;
}

const scratch: Header = { headerSize: 0, payloadSize: 0, id: 0, header: undefined };

/** One direction of one stream: bytes in, and messages out, with the framing, the route and any `Call` undone. */
export class Decoder extends FrameReader {
  readonly #wire: Wire;
  readonly #maxObjects: number;

  constructor(wire: Wire, limits: DecoderLimits, isLimited = false) {
    super(wire, limits.maxFrameBytes, isLimited);
    this.#wire = wire;
    this.#maxObjects = limits.maxDecodedObjects;
  }

  /** A frame that is whole but cannot be unwrapped comes with a `fault`. */
  override next(frame: Frame): boolean {
    if (super.next(frame) === false) return false;
    open(this.#wire, frame, this.#maxObjects);
    return true;
  }

  /** The type of the frame that has partly come, where its first bytes tell. */
  peekKey(): number | string | undefined {
    const { layout } = this.#wire;
    const [chunk, frame] = [new Chunk(this.peek(1024)), createFrame()];
    if (!layout?.read(chunk, 0, chunk.bytes.length, scratch)) return undefined;
    fillFrame(frame, chunk, 0, { ...scratch, payloadSize: chunk.bytes.length - scratch.headerSize });
    // Unwrapping notes the type as it passes it, and then finds the frame cut short.
    open(this.#wire, frame, this.#maxObjects);
    return frame.key;
  }

  /** Adds the bytes at fault to an error, and their likely cause. */
  explain(error: TagwireError, bytes: Uint8Array = this.peek(SAMPLE_BYTES)): TagwireError {
    const explained = Object.assign(error, { message: error.message + diagnose(bytes, this.#wire.headers) });
    // Not enumerable, so that logging the error logs no payload.
    return Object.defineProperty(explained, 'bytes', { value: bytes });
  }

  /** The error for a frame that was started and will not be finished. */
  unfinishedFrame(code: CloseReason, what: string): TagwireError {
    const { buffered, awaitedSize } = this;
    const part = awaitedSize > 0 ? `${buffered} of a frame's ${awaitedSize} bytes` : `${buffered} bytes of a header`;
    return this.explain(peerError(code, `${what} after ${part}`));
  }
}

/** Decodes a frame again, at the `at` that a decoder gave for it. */
export function decodeAt(wire: Wire, frame: Frame, chunk: Chunk, at: number, maxObjects: number): void {
  (wire.layout as Layout).read(chunk, at, chunk.bytes.length, scratch);
  fillFrame(frame, chunk, at, scratch);
  open(wire, frame, maxObjects);
}

/** Narrows a frame to the message in it. */
function open(wire: Wire, frame: Frame, maxObjects: number): void {
  frame.fault = undefined;
  if (wire.control === true) {
    frame.call = frame.result = undefined;
    frame.isControl = (frame.key as number) >= FIRST_CONTROL_ID;
    if (frame.isControl === true && frame.key === wire.incomingCarrier) unwrap(frame);
    return;
  }
  if (wire.framing !== undefined) unpack(wire.framing, frame, wire.router !== undefined);
  if (wire.router !== undefined && frame.fault === undefined) wire.router.open(frame, maxObjects);
}
