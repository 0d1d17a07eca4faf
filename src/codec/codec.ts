import { decoderOf, encoderOf } from '#engine';
import type { DecodeFunction } from './decoder.js';
import type { EncodeFunction } from './encoder.js';
import { decodeError, encodeError, Fault, locate } from './fault.js';
import { type Chunk, state } from './read.js';
import type { MessageShape } from './shape.js';
import type { Writer } from './writer.js';

export const DEFAULT_MAX_DECODED_OBJECTS = 250_000;

/** How one type's payloads are read in place and written in place. */
export interface Codec {
  /** Throws `bad_payload`. The value shares nothing with the chunk. */
  read(chunk: Chunk, start: number, end: number, maxObjects: number): unknown;
  /** Throws `bad_message`, and then leaves part of the message in the writer. */
  write(writer: Writer, message: unknown): void;
}

// V8 folds a constant of this file, and loads an imported one each time.
const counts = state;

/** The codec for a shape. Each direction is compiled when it is first used, or interpreted where it cannot be. */
export class CompiledCodec implements Codec {
  readonly #shape: MessageShape;
  #decode: DecodeFunction | undefined;
  #encode: EncodeFunction | undefined;

  constructor(shape: MessageShape) {
    this.#shape = shape;
  }

  read(chunk: Chunk, start: number, end: number, maxObjects: number): unknown {
    this.#decode ??= decoderOf(this.#shape);
    counts.objects = maxObjects;
    counts.bytes = end - start;
    counts.incomplete = false;
    try {
      const message = this.#decode(chunk.bytes, chunk.view, start, end, 0, 0, undefined);
      if ((counts.incomplete as boolean) === true) checkRequired(this.#shape, message);
      return message;
    } catch (thrown) {
      throw decodeError(thrown, this.#shape.name, chunk.bytes, start, end);
    }
  }

  write(writer: Writer, message: unknown): void {
    this.#encode ??= encoderOf(this.#shape);
    try {
      this.#encode(writer, message, 0);
    } catch (thrown) {
      throw encodeError(thrown, this.#shape.name);
    }
  }
}

/** Finds the required field that is still missing once every part of a message has been merged. */
function checkRequired(shape: MessageShape, message: unknown): void {
  const properties = message as Record<string, unknown>;
  for (const { name, type, rule, oneof } of shape.fields) {
    const chosen =
      oneof === undefined ? undefined : (properties[oneof] as { $case: string; value: unknown } | undefined);
    const value = oneof === undefined ? properties[name] : chosen?.$case === name ? chosen.value : undefined;
    if (value === undefined && rule === 'required')
      throw locate(new Fault('a required field is missing'), name, undefined, -1);
    if (value === undefined || typeof type === 'string' || type.plain) continue;
    const children = rule === 'repeated' || rule === 'map' ? (value as unknown[]).entries() : [[undefined, value]];
    for (const [index, child] of children) {
      try {
        checkRequired(type, child);
      } catch (thrown) {
        // A map's key is the peer's data, which errors leave out.
        throw locate(thrown, name, rule === 'repeated' ? index : undefined, -1);
      }
    }
  }
}
