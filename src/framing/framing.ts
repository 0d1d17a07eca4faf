import { peerError, toError } from '../errors.js';
import type { HeaderFields, HeaderReader } from './layout.js';

/** A framing that no layout string can say, such as one with a checksum. Pass it as `layout`. */
export interface Framing {
  /**
   * The size of the whole frame that `bytes` starts with, or `undefined` until more bytes tell; 64 KiB must be enough.
   * Throwing closes the connection with `bad_header`.
   */
  measure(bytes: Buffer): number | undefined;
  /** Takes one whole frame apart. `type` is an id or a full type name; without one, a route decides. It may throw too. */
  unpack(frame: Buffer): { type?: number | string; payload: Uint8Array; header?: HeaderFields };
  /** Makes one whole frame. In a reply, `header` is what `unpack` gave for the request. */
  pack(frame: {
    id: number | undefined;
    typeName: string;
    payload: Buffer;
    header: HeaderFields | undefined;
  }): Uint8Array;
}

const MOST_UNMEASURED = 64 * 1024;

/** Runs a step of a user's framing, whose errors mean that the peer's bytes are wrong. */
export function asHeaderStep<T>(step: () => T): T {
  try {
    return step();
  } catch (thrown) {
    throw Object.assign(peerError('bad_header', toError(thrown).message), { cause: thrown });
  }
}

/** Reads each of a `Framing`'s frames whole, as a payload with no header. */
export function wholeFrames(framing: Framing): HeaderReader {
  return {
    text: 'a custom framing',
    magic: undefined,
    read: (bytes, start, end, into) =>
      asHeaderStep(() => {
        const size = framing.measure(bytes.subarray(start, end));
        if (size === undefined && end - start <= MOST_UNMEASURED) return false;
        if (size === undefined) throw new Error(`no frame ends within ${MOST_UNMEASURED} bytes`);
        if (!Number.isInteger(size) || size < 1) throw new Error(`the framing measured a frame of ${size} bytes`);
        into.headerSize = 0;
        into.payloadSize = size;
        return true;
      }),
  };
}
