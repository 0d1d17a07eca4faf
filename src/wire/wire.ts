import { allocate } from '#platform';
import { checkKeys, TagwireError } from '../errors.js';
import type { Direction } from '../schema/message-type.js';
import { CALL, CALL_OVERHEAD, RESULT } from './control.js';
import { Encoder } from './encoder.js';
import { envelopeRouter } from './envelope-route.js';
import type { HeaderFields } from './frame.js';
import { type Framing, wholeFrames } from './framing.js';
import { DEFAULT_LAYOUT } from './items.js';
import { type HeaderReader, type Layout, layoutOf, nameOfLayout } from './layout.js';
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

/** A layout and a route, checked, for one side of a connection. Its encoder and its decoders go by it. */
export class Wire {
  readonly sending: Direction;
  readonly receiving: Direction;
  /** One of these two is set. */
  readonly layout: Layout | undefined;
  readonly framing: Framing | undefined;
  readonly headers: HeaderReader;
  readonly resync: boolean;
  readonly router: Router | undefined;
  /** Whether control frames exist, and which of them brings this side a message. */
  readonly control: boolean;
  readonly incomingCarrier: number;
  readonly controlSlack: number;
  /** The fields that a reply repeats. */
  readonly echoes: readonly Echo[];
  readonly defaultHeader: HeaderFields | undefined;
  readonly encoder = new Encoder(this);

  constructor({ layout = DEFAULT_LAYOUT, route, resync, header }: WireOptions, sending: Direction) {
    this.sending = sending;
    this.receiving = sending === 'toServer' ? 'toClient' : 'toServer';
    this.layout = typeof layout === 'string' ? layoutOf(layout) : undefined;
    this.framing = typeof layout === 'string' ? undefined : checkFraming(layout);
    this.headers = this.layout ?? wholeFrames(layout as Framing);
    this.router = route === undefined ? undefined : routerOf(route, sending);
    this.resync = resync ?? (typeof layout === 'string' && layout.trim() === 'meshtastic');
    this.control = this.headers.text === DEFAULT_LAYOUT;
    this.incomingCarrier = sending === 'toClient' ? CALL : RESULT;
    this.controlSlack = this.control ? CALL_OVERHEAD : 0;
    const extras = this.layout?.extras.map(({ name, largest }) => ({ name, largest, valueOf: Number })) ?? [];
    this.echoes = [...extras, ...(this.router?.echoes ?? [])];
    this.defaultHeader = header;

    const refuse = (reason: string): never => {
      throw new TagwireError('bad_layout', `layout ${JSON.stringify(nameOfLayout(this.headers))} ${reason}`);
    };
    if (this.resync && !this.headers.magic) refuse('cannot resync, since it does not start with constant bytes');
    if (this.layout?.typed && route) refuse('has a type, so it takes no route; choose a layout without one');
    if (this.layout?.typed === false && !route) {
      refuse(
        'has no type, so it needs a route: { message }, { oneof } or { envelope } (--message, --oneof, --envelope)',
      );
    }
    if (header === undefined || this.layout === undefined) return;
    const names = this.echoes.map(({ name }) => name);
    if (names.length === 0 && Object.keys(header).length > 0) refuse('has no echoed field for header to give a value');
    checkKeys(header, names, 'header');
    // A value that does not fit is refused now, and not at the first send.
    this.layout.write(allocate(this.layout.sizeOf(0, 0, header)), 0, 0, 0, header);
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
