// The codec for where code cannot be compiled from strings. It walks the shapes, and gives the same values, bytes and
// errors as the compiled one.
import type { Creator } from '../creator.js';
import type { DecodeFunction } from '../decoder.js';
import type { EncodeFunction } from '../encoder.js';
import type { MessageShape } from '../shape.js';
import { create } from './create.js';
import { decode } from './decode.js';
import { encode } from './encode.js';

/** A page never tries, since a strict one would report the attempt. */
export const canCompile: boolean = false;

export function creatorOf(shape: MessageShape): Creator {
  return (init, depth) => create(shape, init, depth) as object;
}

export function decoderOf(shape: MessageShape): DecodeFunction {
  return (bytes, view, position, end, depth, endTag, earlier) =>
    decode(shape, { bytes, view, position }, end, depth, endTag, earlier);
}

export function encoderOf(shape: MessageShape): EncodeFunction {
  return (writer, message, depth) => encode(shape, writer, message, depth);
}
