import { Chunk } from '../codec/read.js';
import type { Frame } from '../dispatch/delivery.js';
import { peerError, TagwireError } from '../errors.js';
import { FIRST_CONTROL_ID } from '../framing/items.js';
import { layoutOf } from '../framing/layout.js';
import type { FrameReader } from '../framing/reader.js';
import { Flush, Flushed, GoAway, Unsupported } from '../gen/index.js';
import { type Direction, infoOf, type MessageType, rawType } from '../schema/message-type.js';
import { DEFAULT_LIMITS } from '../server/limits.js';
import * as control from '../transport/control.js';
import { diagnose, isProtobuf, SAMPLE_BYTES } from '../transport/diagnose.js';
import { Wire } from '../transport/wire.js';
import { bodyOf, evidenceOf, headerOf, hexAround, type Line, rawBody } from './lines.js';
import type { Protocol } from './protocol.js';
import { rawFields } from './raw-fields.js';
import type { Settings } from './settings.js';

/** A frame, narrowed to the message in it. */
export interface Packet extends Frame {
  /** Where the frame starts in its stream. */
  readonly at: number;
  /** The rest of the `Result` that it came in. */
  result?: control.ResultFields;
  /** Why its wrapper could not be opened. */
  fault?: TagwireError;
}

const CONTROL_TYPES = new Map<number | string, MessageType>([
  [control.FLUSH, Flush],
  [control.FLUSHED, Flushed],
  [control.GO_AWAY, GoAway],
  [control.UNSUPPORTED, Unsupported],
]);

/** What frames are read as, where neither the header nor a route gives a type. */
const NO_TYPE = rawType(0);
const EVERY_TYPE = { find: (): boolean => true };

/** Reads one direction of a stream as an onlooker: it answers nothing, and describes what it cannot read. */
export class Dissector {
  readonly wire: Wire;
  /** Why no more frames can be found, as a line. Later bytes are only counted. */
  failure: Line | undefined = undefined;
  /** How many bytes have been pushed. */
  size = 0;

  readonly #protocol: Protocol;
  readonly #direction: Direction;
  readonly #reader: FrameReader;
  readonly #settings: Settings;

  constructor(protocol: Protocol, direction: Direction, settings: Settings) {
    const { layout, route, resync } = protocol.wire;
    const untyped = route === undefined && !layoutOf(layout as string).typed;
    const options = { layout, resync, route: untyped ? { message: NO_TYPE } : route };
    this.wire = new Wire(options, direction === 'toServer' ? 'toClient' : 'toServer');
    this.#protocol = protocol;
    this.#direction = direction;
    this.#reader = this.wire.createReader(settings.maxFrameBytes ?? DEFAULT_LIMITS.maxFrameBytes);
    if (this.wire.control) this.#reader.controlSlack = control.CALL_OVERHEAD;
    this.#settings = settings;
  }

  /** How many bytes `resync` has passed over. */
  get skipped(): number {
    return this.#reader.skipped;
  }

  /** The frames that these bytes complete. A bad header ends them, and sets `failure`. */
  *push(bytes: Buffer): Generator<Packet> {
    const reader = this.#reader;
    this.size += bytes.length;
    if (this.failure !== undefined) return;
    reader.push(bytes);
    while (this.#next()) {
      const at = this.size - reader.buffered - reader.payloadSize - reader.headerSize;
      const { id: key, start, end, header } = reader;
      yield this.#open({ key, chunk: new Chunk(reader.bytes), start, end, header, call: undefined, at });
    }
  }

  /** The stream has ended. Sets `failure` if that was in the middle of a frame. */
  end(): void {
    const { buffered, awaitedSize } = this.#reader;
    if (buffered === 0) return;
    const part = awaitedSize > 0 ? `${buffered} of a frame's ${awaitedSize} bytes` : `${buffered} bytes of a header`;
    this.#fail(peerError('truncated_frame', `the input ended after ${part}`));
  }

  #next(): boolean {
    try {
      return this.#reader.next();
    } catch (thrown) {
      if (!(thrown instanceof TagwireError)) throw thrown;
      this.#fail(thrown);
      return false;
    }
  }

  #fail({ code, message }: TagwireError): void {
    const bytes = this.#reader.peek(SAMPLE_BYTES);
    const error = message + diagnose(bytes, this.wire.headers);
    this.failure = { at: this.size - this.#reader.buffered, code, error, hex: hexAround(bytes) };
    this.#reader.clear();
  }

  #open(packet: Packet): Packet {
    const { key, chunk, start, end } = packet;
    try {
      if (!this.wire.control) this.wire.open(packet, EVERY_TYPE, maxObjectsOf(this.#settings));
      else if (key === control.CALL) control.unwrap(packet);
      else if (key === control.RESULT) {
        packet.result = { hasReply: false, more: false, error: undefined };
        control.unwrap(packet, packet.result);
      }
      return packet;
    } catch (thrown) {
      if (!(thrown instanceof TagwireError)) throw thrown;
      return { key, chunk, start, end, header: undefined, call: undefined, at: packet.at, fault: thrown };
    }
  }

  /** Whether it is a control frame other than a `Call` or a `Result`. */
  isControl({ key, call }: Packet): boolean {
    return this.wire.control && call === undefined && (key as number) >= FIRST_CONTROL_ID;
  }

  /** The line for a frame. `place` goes between its type and its contents. It has a `code` if the frame is bad. */
  describe(packet: Packet, place: Line = {}): Line {
    const { key, call, result, fault } = packet;
    const payload = packet.chunk.bytes.subarray(packet.start, packet.end);
    if (fault !== undefined) return { ...place, ...faultOf(fault, payload) };
    if (result?.hasReply === false) {
      return { type: 'tagwire.v1.Result', id: control.RESULT, ...place, call, message: { error: result.error } };
    }
    const type = this.isControl(packet) ? CONTROL_TYPES.get(key) : this.#protocol.find(key, this.#direction);
    const id = typeof key === 'number' ? key : type && infoOf(type)[this.#direction];
    const name = typeof key === 'string' && key !== NO_TYPE.typeName ? key : undefined;
    const failure = result?.error && { error: `${result.error.code}: ${result.error.message}` };
    const head = { type: type?.typeName ?? name, id, ...place, call, header: headerOf(packet.header), ...failure };
    if (type === undefined) return { ...head, ...unknownBody(payload) };
    const body = knownBody(type, payload, this.#settings);
    // The sample schema is only a guess, and what does not fit it is no fault.
    const misfit = body.code !== undefined && this.#protocol.isSample && isProtobuf(payload, 0, payload.length);
    return misfit ? { ...head, type: undefined, ...rawBody(payload) } : { ...head, ...body };
  }
}

const maxObjectsOf = ({ maxDecodedObjects = DEFAULT_LIMITS.maxDecodedObjects }: Settings): number =>
  Math.min(maxDecodedObjects, 2 ** 24);

/** What a line says of a payload of a known type. */
export function knownBody(type: MessageType, payload: Buffer, settings: Settings): Line {
  try {
    const message = infoOf(type).codec.read(new Chunk(payload), 0, payload.length, maxObjectsOf(settings));
    return bodyOf(type, message, { payload }, settings.fields);
  } catch (thrown) {
    if (!(thrown instanceof TagwireError)) throw thrown;
    return faultOf(thrown, payload);
  }
}

function faultOf(error: TagwireError, payload: Buffer): Line {
  return { code: error.code, error: error.message, ...evidenceOf(error, payload), ...rawBody(payload) };
}

/** A payload of unknown type. It need not be protobuf, so that is said, and is no fault. */
export function unknownBody(payload: Buffer): Line {
  const fault = isProtobuf(payload, 0, payload.length) ? undefined : rawFields(payload).fault;
  const note = fault && { error: `this is not protobuf: ${fault.reason}`, ...evidenceOf(fault, payload) };
  return { ...note, ...rawBody(payload) };
}
