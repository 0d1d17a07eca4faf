// The control frames of proto/tagwire/v1/control.proto. Call and Result carry every request, so they are read and
// written in place, with the inner payload never copied; the others go through their generated classes.
import { decodeError } from '../codec/fault.js';
import { type Chunk, length, short, skip, state, varint32 } from '../codec/read.js';
import type { Writer } from '../codec/writer.js';
import type { Frame } from '../dispatch/delivery.js';
import type { Status } from '../dispatch/ledger.js';
import { FIRST_CONTROL_ID } from '../framing/items.js';
import { Result, Status as StatusMessage } from '../gen/index.js';
import { infoOf, type MessageType } from '../schema/message-type.js';

export const CALL = FIRST_CONTROL_ID;
export const RESULT = FIRST_CONTROL_ID + 1;
export const FLUSH = FIRST_CONTROL_ID + 2;
export const FLUSHED = FIRST_CONTROL_ID + 3;
export const GO_AWAY = FIRST_CONTROL_ID + 4;
export const UNSUPPORTED = FIRST_CONTROL_ID + 5;

/** What Call and Result may add to a payload: two ids, a length and a flag. */
export const CALL_OVERHEAD = 32;

/** The rest of a Result. */
export interface ResultFields {
  hasReply: boolean;
  more: boolean;
  error: Status | undefined;
}

/** Turns a Call or Result frame into the frame that it carries. Throws `bad_payload`. */
export function unwrap(frame: Frame, result?: ResultFields): void {
  const { chunk, start, end } = frame;
  const { bytes } = chunk;
  frame.call = frame.key = 0;
  frame.end = start;
  let failed = false;
  try {
    for (let position = start; position < end; ) {
      const tag = short(bytes, position, end);
      position = state.position;
      if (tag === 8 || tag === 16 || (tag === 40 && result)) {
        const value = varint32(bytes, position, end) >>> 0;
        position = state.position;
        if (tag === 8) frame.call = value;
        else if (tag === 16) frame.key = value;
        if (result && tag === 16) result.hasReply = true;
        if (result && tag === 40) result.more = value !== 0;
      } else if (tag === 26) {
        const size = length(bytes, position, end);
        frame.start = state.position;
        frame.end = position = frame.start + size;
      } else {
        failed ||= tag === 34;
        position = skip(bytes, position, end, tag, 0);
      }
    }
    if (result && failed) result.error = decode(Result, chunk, start, end).error;
  } catch (thrown) {
    throw decodeError(thrown, result ? 'tagwire.v1.Result' : 'tagwire.v1.Call', bytes, start, end);
  }
}

export function decode<Message>(type: MessageType<Message, never>, chunk: Chunk, start: number, end: number): Message {
  return infoOf(type).codec.read(chunk, start, end, 1024) as Message;
}

/** Starts a frame in the default layout; `endFrame` takes what this returns. */
function startFrame(writer: Writer, id: number): number {
  const start = writer.gap(8);
  writer.view.setUint32(start + 4, id);
  return start;
}

function endFrame(writer: Writer, start: number): void {
  writer.view.setUint32(start, writer.position - start - 8);
}

export function writeControl<Init>(writer: Writer, id: number, type: MessageType<unknown, Init>, message: Init): void {
  const start = startFrame(writer, id);
  infoOf(type).codec.write(writer, message);
  endFrame(writer, start);
}

function writeNested(writer: Writer, tag: number, type: MessageType, message: unknown): void {
  writer.uint32(tag);
  const mark = writer.gap(1);
  infoOf(type).codec.write(writer, message);
  writer.close(mark);
}

/** Writes a Call, or a Result, which may leave the message out and add `more` or an error. */
export function writeWrapped(
  writer: Writer,
  id: number,
  call: number,
  typeId: number | undefined,
  type: MessageType | undefined,
  message: unknown,
  outcome?: 'more' | Status,
): void {
  const start = startFrame(writer, id);
  writer.uint32(8);
  writer.uint32(call);
  if (type !== undefined) {
    writer.uint32(16);
    writer.uint32(typeId as number);
    writeNested(writer, 26, type, message);
  }
  if (outcome === 'more') {
    writer.uint32(40);
    writer.bool(true);
  } else if (outcome !== undefined) writeNested(writer, 34, StatusMessage, outcome);
  endFrame(writer, start);
}
