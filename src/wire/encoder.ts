import { type Writer, written } from '../codec/writer.js';
import { TagwireError } from '../errors.js';
import type { Bytes } from '../platform/types.js';
import { checkBytes, idOf, infoOf, type MessageType } from '../schema/message-type.js';
import type { HeaderFields } from './frame.js';
import type { Framing } from './framing.js';
import type { Stuffing } from './stuffing.js';
import type { Wire } from './wire.js';

function refuseSize(size: number, most: number): never {
  throw new TagwireError('bad_message', `the peer takes a payload of over ${most} bytes for noise; this has ${size}`);
}

/** Replaces what has been written since `start` with its stuffed form. */
function stuff(stuffing: Stuffing, writer: Writer, start: number): void {
  const end = writer.position;
  if (start === end && stuffing.escape !== undefined) {
    throw new TagwireError('bad_message', `${stuffing.name} cannot carry an empty message without a header`);
  }
  stuffing.stuff(writer.buffer.subarray(start, end), writer);
  writer.buffer.copyWithin(start, end, writer.position);
  writer.truncate(writer.position - (end - start));
}

/** Messages in, frames out, with no I/O. What cannot be encoded throws `bad_message`, and leaves part of a frame. */
export class Encoder {
  readonly #wire: Wire;

  constructor(wire: Wire) {
    this.#wire = wire;
  }

  /** Appends one frame. `fields` are those of the request that it answers, or its own. */
  write(writer: Writer, type: MessageType, message: unknown, fields?: HeaderFields): void {
    const { layout, sending, defaultHeader } = this.#wire;
    const header = fields && defaultHeader ? { ...defaultHeader, ...fields } : (fields ?? defaultHeader);
    if (layout === undefined) {
      this.#pack(writer, type, message, header);
      return;
    }
    const id = layout.typed ? idOf(type, sending) : 0;
    const { leastSize } = layout;
    const start = writer.gap(leastSize);
    this.#writePayload(writer, type, message, header);
    const size = writer.position - start - leastSize;
    const extra = layout.sizeOf(size, id, header) - leastSize;
    if (extra > 0) writer.widen(start + leastSize, extra);
    if (layout.trailerSize > 0) writer.gap(layout.trailerSize);
    layout.write(writer.view, start, size, id, header);
    if (size > this.#wire.longestPayload) refuseSize(size, this.#wire.longestPayload);
    if (layout.stuffing !== undefined) stuff(layout.stuffing, writer, start);
  }

  /** One frame, as bytes of its own. */
  frame(type: MessageType, message: unknown, fields?: HeaderFields): Bytes {
    return written((writer) => this.write(writer, type, message, fields));
  }

  #pack(writer: Writer, type: MessageType, message: unknown, header: HeaderFields | undefined): void {
    const payload = written((inner) => this.#writePayload(inner, type, message, header));
    const frame = { id: infoOf(type)[this.#wire.sending], typeName: type.typeName, payload, header };
    writer.raw(checkBytes((this.#wire.framing as Framing).pack(frame), "the framing's pack"));
  }

  #writePayload(writer: Writer, type: MessageType, message: unknown, header: HeaderFields | undefined): void {
    const { router } = this.#wire;
    if (router === undefined) infoOf(type).codec.write(writer, message);
    else router.write(writer, type, message, header);
  }
}
