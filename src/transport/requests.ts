import { Line } from '../channel/line.js';
import type { Frame } from '../dispatch/delivery.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import { TagwireError } from '../errors.js';
import type { HeaderFields } from '../framing/layout.js';
import { type Direction, infoOf, type MessageType, type Untyped } from '../schema/message-type.js';
import type { Pending, PendingOptions } from './pending.js';
import type { Echo, RoutedFrame } from './route.js';
import type { Wire } from './wire.js';

export interface RequestOptions<Answer = Untyped> extends PendingOptions {
  /** 30 s by default. */
  timeoutMs?: number | undefined;
  /** The answer's type, in place of the declared reply. */
  reply?: MessageType<Answer, never> | undefined;
  /** With plain frames: picks the answer among the frames of its type, in place of their order. */
  match?: ((answer: Answer) => boolean) | undefined;
}

export const REQUEST_KEYS = ['timeoutMs', 'signal', 'reply', 'match'];
export const REQUEST_TIMEOUT_MS = 30_000;

/** A request on its way. */
export interface Request {
  readonly type: MessageType;
  readonly reply: MessageType | undefined;
  readonly match: ((answer: Untyped) => boolean) | undefined;
  readonly pending: Pending;
}

function isOfType({ key }: Frame, type: MessageType, direction: Direction): boolean {
  return key === (typeof key === 'number' ? infoOf(type)[direction] : type.typeName);
}

/** The frame as a message of a type, if it is one. */
function viewAs(frame: RoutedFrame, type: MessageType | undefined, direction: Direction): Frame | undefined {
  if (type === undefined) return undefined;
  if (isOfType(frame, type, direction)) return frame;
  const { twin } = frame;
  return twin?.key === type.typeName ? { ...frame, ...twin, chunk: twin.chunk ?? frame.chunk } : undefined;
}

/** Decodes an answer as the type that was expected, or as any other that is known. Unknown types give their bytes. */
export function readAnswer(
  { type, reply }: Request,
  received: Frame,
  direction: Direction,
  dispatcher: Dispatcher,
): { value: unknown; error?: TagwireError } {
  const expected = viewAs(received, reply, direction);
  const frame = expected ?? received;
  const actual = expected ? reply : (dispatcher.find(frame.key)?.type ?? infoOf(type).sibling?.(frame.key, direction));
  const value = actual
    ? infoOf(actual).codec.read(frame.chunk, frame.start, frame.end, dispatcher.maxDecodedObjects)
    : new Uint8Array(frame.chunk.bytes.subarray(frame.start, frame.end));
  if (expected || (actual && reply === undefined)) return { value };
  const name = actual?.typeName ?? `the unknown type ${JSON.stringify(frame.key).slice(0, 200)}`;
  const advice = reply ? `not ${reply.typeName}` : 'so give its type as the reply option';
  const error = new TagwireError('unexpected_reply', `${type.typeName} was answered with ${name}, ${advice}`);
  return { value, error: Object.assign(error, { reply: value }) };
}

function textOf(value: unknown): string {
  return value instanceof Uint8Array ? Buffer.from(value).toString('latin1') : String(value);
}

/** Matches plain frames to the requests that they answer: by an echoed field, by `match`, or by order. */
export class Requests {
  /** How many bytes had been read when the oldest was sent. No answer can lie in those. */
  readBefore = 0;

  readonly #wire: Wire;
  readonly #dispatcher: Dispatcher;
  /** A client takes any frame that has no consumer as an answer. A server's peers send their own messages too. */
  readonly #isClient: boolean;
  readonly #onAmbiguous: () => void;
  /** The last one that can count: a sequence number follows a version, say. */
  readonly #echo: Echo | undefined;
  readonly #byEcho = new Map<string, Request>();
  readonly #byMatch = new Set<Request>();
  readonly #inOrder = new Line<Request>();
  /** How many of `#inOrder` only keep their places. */
  #givenUp = 0;
  #number = 0;
  /** Whether a request has timed out since the answers were last known to be in step. */
  #owed = false;

  constructor(wire: Wire, dispatcher: Dispatcher, onAmbiguous: () => void) {
    this.#wire = wire;
    this.#dispatcher = dispatcher;
    this.#isClient = wire.sending === 'toServer';
    this.#onAmbiguous = onAmbiguous;
    this.#echo = wire.echoes.findLast(({ name, largest }) => largest > 0 && wire.defaultHeader?.[name] === undefined);
  }

  get size(): number {
    return this.#byEcho.size + this.#byMatch.size + this.#inOrder.size;
  }

  /** Whether a caller is waiting, and not just a place being kept. */
  get awaited(): boolean {
    return this.size > this.#givenUp;
  }

  /** `send` writes the request with a header. If it throws, nothing is awaited. */
  add(request: Request, send: (header: HeaderFields | undefined) => void): void {
    if (request.match !== undefined) {
      send(undefined);
      this.#byMatch.add(request);
      request.pending.onGiveUp = () => this.#byMatch.delete(request);
      return;
    }
    const echo = this.#echo;
    if (echo === undefined) {
      send(undefined);
      this.#inOrder.join(request);
      request.pending.onGiveUp = (error) => this.#giveUp(error);
      return;
    }
    if (this.#byEcho.size >= echo.largest) {
      throw new TagwireError('queue_full', `${echo.name} tells only ${echo.largest} requests apart; await some first`);
    }
    do this.#number = (this.#number % echo.largest) + 1;
    while (this.#byEcho.has(String(this.#number)));
    const key = String(this.#number);
    send({ ...this.#wire.defaultHeader, [echo.name]: echo.valueOf(this.#number) });
    this.#byEcho.set(key, request);
    request.pending.onGiveUp = () => this.#byEcho.delete(key);
  }

  /**
   * A request known only by its order keeps its place, so that its late answer reaches no other caller. If that answer
   * never comes, every later one would be off by one: so a client closes on a timeout, and a server on the second.
   */
  #giveUp(error: unknown): void {
    this.#givenUp++;
    if ((error as TagwireError | undefined)?.code !== 'timeout') return;
    if (this.#isClient || this.#owed) this.#onAmbiguous();
    else this.#owed = true;
  }

  /** Whether the frame was an answer. */
  take(frame: Frame, intake: { readonly bytesTaken: number }): boolean {
    if (this.size === 0 || intake.bytesTaken <= this.readBefore) return false;
    const request = this.#takeByEcho(frame) ?? this.#takeByMatch(frame) ?? this.#takeInOrder(frame);
    if (request === undefined) return false;
    if (request.pending.settled) return true;
    this.#owed &&= this.#inOrder.size > 0;
    try {
      const { value, error } = readAnswer(request, frame, this.#wire.receiving, this.#dispatcher);
      if (error) request.pending.reject(error);
      else request.pending.resolve(value);
    } catch (thrown) {
      request.pending.reject(thrown);
    }
    return true;
  }

  #couldAnswer({ reply }: Request, frame: Frame): boolean {
    if (viewAs(frame, reply, this.#wire.receiving)) return true;
    return this.#isClient && this.#dispatcher.find(frame.key) === undefined;
  }

  #takeByEcho(frame: Frame): Request | undefined {
    if (this.#echo === undefined) return undefined;
    const key = textOf(frame.header?.[this.#echo.name]);
    const request = this.#byEcho.get(key);
    if (request === undefined || !this.#couldAnswer(request, frame)) return undefined;
    this.#byEcho.delete(key);
    return request;
  }

  #takeByMatch(frame: Frame): Request | undefined {
    for (const request of this.#byMatch) {
      if (!this.#matches(request, frame)) continue;
      this.#byMatch.delete(request);
      return request;
    }
    return undefined;
  }

  #takeInOrder(frame: Frame): Request | undefined {
    for (let place = this.#inOrder.first; place !== undefined; place = place.next) {
      if (!this.#couldAnswer(place.value, frame)) continue;
      this.#inOrder.leave(place);
      if (place.value.pending.settled) this.#givenUp--;
      return place.value;
    }
    return undefined;
  }

  #matches(request: Request, frame: Frame): boolean {
    const { receiving } = this.#wire;
    if (request.reply !== undefined && !viewAs(frame, request.reply, receiving)) return false;
    let answer: ReturnType<typeof readAnswer>;
    try {
      answer = readAnswer(request, frame, receiving, this.#dispatcher);
    } catch {
      // It fails as an ordinary message, where it is counted and logged.
      return false;
    }
    try {
      return answer.error === undefined && Boolean(request.match?.(answer.value));
    } catch (thrown) {
      // The frame may be another caller's answer.
      request.pending.giveUp(thrown);
      return false;
    }
  }

  rejectAll(error: Error): void {
    const requests = [...this.#byEcho.values(), ...this.#byMatch, ...this.#inOrder.toArray()];
    for (const { pending } of requests) pending.reject(error);
    this.#byEcho.clear();
    this.#byMatch.clear();
    while (this.#inOrder.size > 0) this.#inOrder.shift();
  }
}
