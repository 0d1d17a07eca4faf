import { Chunk } from '../codec/read.js';
import { type Writer, written } from '../codec/writer.js';
import type { Frame } from '../dispatch/delivery.js';
import type { Track } from '../dispatch/sprint.js';
import { checkKeys, TagwireError } from '../errors.js';
import { asHeaderStep, type Framing, wholeFrames } from '../framing/framing.js';
import { DEFAULT_LAYOUT } from '../framing/items.js';
import { type HeaderFields, type HeaderReader, type Layout, layoutOf, nameOfLayout } from '../framing/layout.js';
import { FrameReader } from '../framing/reader.js';
import { checkBytes, type Direction, idOf, infoOf, type MessageType } from '../schema/message-type.js';
import { envelopeRouter } from './envelope-route.js';
import { oneofRouter } from './oneof-route.js';
import { type Echo, messageRouter, type Route, type Router } from './route.js';

/** How messages look on a stream. A server and its clients take the same values. */
export interface WireOptions {
  /** A layout string, a preset's name, or a `Framing`. By default, `len:u32be,type:u32be`. */
  layout?: string | Framing | undefined;
  /** Says which type a frame holds, where the layout has no `type`. */
  route?: Route | undefined;
  /** Skip bytes that come before the layout's leading constant. On by default for `meshtastic` alone. */
  resync?: boolean | undefined;
  /** Values for the echoed fields of frames that are not replies, such as `{ ver: 1 }`. */
  header?: Record<string, unknown> | undefined;
}

export const WIRE_KEYS = ['layout', 'route', 'resync', 'header'];

/** A layout and a route, for one side: turns messages into frames, and finds the message in a frame. */
export class Wire {
  readonly sending: Direction;
  readonly receiving: Direction;
  /** Whether control frames exist. */
  readonly control: boolean;
  /** Whether a frame's id and payload are its message's, so that `open` has nothing to do. */
  readonly direct: boolean;
  /** Whether a message's payload stays in the chunk that its header came in. */
  readonly inPlace: boolean;
  /** Set where messages can be taken straight from a chunk. */
  readonly track: Track | undefined;
  /** The fields that a reply repeats. */
  readonly echoes: readonly Echo[];
  readonly headers: HeaderReader;
  readonly defaultHeader: HeaderFields | undefined;

  readonly #layout: Layout | undefined;
  readonly #framing: Framing | undefined;
  readonly #router: Router | undefined;
  readonly #resync: boolean;

  constructor({ layout = DEFAULT_LAYOUT, route, resync, header }: WireOptions, sending: Direction) {
    this.sending = sending;
    this.receiving = sending === 'toServer' ? 'toClient' : 'toServer';
    this.#layout = typeof layout === 'string' ? layoutOf(layout) : undefined;
    this.#framing = typeof layout === 'string' ? undefined : checkFraming(layout);
    this.headers = this.#layout ?? wholeFrames(layout as Framing);
    this.#router = route === undefined ? undefined : routerOf(route, sending);
    this.#resync = resync ?? (typeof layout === 'string' && layout.trim() === 'meshtastic');
    this.control = this.headers.text === DEFAULT_LAYOUT;
    this.direct = this.#layout !== undefined && route === undefined;
    this.inPlace = this.#layout !== undefined && (route === undefined || !('oneof' in route));
    const key = this.#router?.soleKey;
    const isPlain = route === undefined || key !== undefined;
    this.track = this.#layout && isPlain ? { layout: this.#layout, key } : undefined;
    const extras = this.#layout?.extras.map(({ name, largest }) => ({ name, largest, valueOf: Number })) ?? [];
    this.echoes = [...extras, ...(this.#router?.echoes ?? [])];
    this.defaultHeader = header;

    const refuse = (reason: string): never => {
      throw new TagwireError('bad_layout', `layout ${JSON.stringify(nameOfLayout(this.headers))} ${reason}`);
    };
    if (this.#resync && !this.headers.magic) refuse('cannot resync, since it does not start with constant bytes');
    if (this.#layout?.typed && route) refuse('has a type, so it takes no route; choose a layout without one');
    if (this.#layout?.typed === false && !route) {
      refuse(
        'has no type, so it needs a route: { message }, { oneof } or { envelope } (--message, --oneof, --envelope)',
      );
    }
    if (header === undefined || this.#layout === undefined) return;
    const names = this.echoes.map(({ name }) => name);
    if (names.length === 0 && Object.keys(header).length > 0) refuse('has no echoed field for header to give a value');
    checkKeys(header, names, 'header');
    // A value that does not fit is refused now, and not at the first send.
    this.#layout.write(Buffer.alloc(this.#layout.sizeOf(0, 0, header)), 0, 0, 0, header);
  }

  createReader(maxFrameBytes: number): FrameReader {
    return new FrameReader(this.headers, maxFrameBytes, this.#resync);
  }

  /** Narrows a frame to its message. Throws `bad_payload`, or `bad_header` where a `Framing` refuses it. */
  open(frame: Frame, consumers: { find(key: string): unknown }, maxObjects: number): void {
    const framing = this.#framing;
    if (framing !== undefined) {
      asHeaderStep(() => {
        const { type, payload, header } = framing.unpack(frame.chunk.bytes.subarray(frame.start, frame.end));
        if (type === undefined && !this.#router) throw new Error('the framing gave no type, and there is no route');
        Object.assign(frame, { key: type ?? 0, chunk: new Chunk(payload), start: 0, end: payload.length, header });
      });
    }
    this.#router?.open(frame, consumers, maxObjects);
  }

  /** Appends one frame. Throws `bad_message`, and then leaves part of it in the writer. */
  write(writer: Writer, type: MessageType, message: unknown, header = this.defaultHeader): void {
    const layout = this.#layout;
    if (layout === undefined) {
      this.#pack(writer, type, message, header);
      return;
    }
    const id = layout.typed ? idOf(type, this.sending) : 0;
    const { leastSize } = layout;
    const start = writer.gap(leastSize);
    this.#writePayload(writer, type, message, header);
    const size = writer.position - start - leastSize;
    const extra = layout.sizeOf(size, id, header) - leastSize;
    if (extra > 0) writer.widen(start + leastSize, extra);
    layout.write(writer.buffer, start, size, id, header);
  }

  #pack(writer: Writer, type: MessageType, message: unknown, header: HeaderFields | undefined): void {
    const payload = written((inner) => this.#writePayload(inner, type, message, header));
    const frame = { id: infoOf(type)[this.sending], typeName: type.typeName, payload, header };
    writer.raw(checkBytes((this.#framing as Framing).pack(frame), "the framing's pack"));
  }

  /** One frame, as bytes of its own. */
  frame(type: MessageType, message: unknown): Buffer {
    return written((writer) => this.write(writer, type, message));
  }

  #writePayload(writer: Writer, type: MessageType, message: unknown, header: HeaderFields | undefined): void {
    if (this.#router === undefined) infoOf(type).codec.write(writer, message);
    else this.#router.write(writer, type, message, header);
  }
}

function checkFraming(framing: Framing): Framing {
  if ([framing?.measure, framing?.unpack, framing?.pack].every((step) => typeof step === 'function')) return framing;
  throw new TagwireError('bad_layout', 'layout must be a string, or a Framing with measure, unpack and pack');
}

function routerOf(route: Route, sending: Direction): Router {
  const isServer = sending === 'toClient';
  if (typeof route !== 'object' || route === null || !('message' in route || 'oneof' in route || 'envelope' in route)) {
    throw new TagwireError(
      'bad_option',
      'a route is an object with message, oneof or envelope, such as { message: T }',
    );
  }
  if ('message' in route) {
    checkKeys(route, ['message', 'outbound'], 'a message route');
    const { message, outbound } = route;
    return isServer ? messageRouter(message, outbound) : messageRouter(outbound ?? message?.reply ?? message, message);
  }
  if ('oneof' in route) {
    checkKeys(route, ['oneof', 'outbound', 'echo'], 'a oneof route');
    const { oneof, outbound = oneof, echo } = route;
    return isServer ? oneofRouter(oneof, outbound, echo) : oneofRouter(outbound, oneof, echo);
  }
  checkKeys(route, ['envelope', 'typeField', 'payloadField', 'echo'], 'an envelope route');
  return envelopeRouter(route, sending);
}
