import { Line, type Place } from '../channel/line.js';
import type { Frame } from '../dispatch/delivery.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import { TagwireError } from '../errors.js';
import type { HeaderFields } from '../framing/layout.js';
import { type Direction, infoOf, type MessageType, type Untyped } from '../schema/message-type.js';
import type { Pending, PendingOptions } from './pending.js';
import type { Echo } from './route.js';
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

/** Decodes an answer as the type that was expected, or as any other that is known. Unknown types give their bytes. */
export function readAnswer(
  { type, reply }: Request,
  frame: Frame,
  direction: Direction,
  dispatcher: Dispatcher,
): { value: unknown; error?: TagwireError } {
  const expected = reply !== undefined && isOfType(frame, reply, direction);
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
  readonly #wire: Wire;
  readonly #dispatcher: Dispatcher;
  /** A client takes any frame that has no consumer as an answer. A server's peers send their own messages too. */
  readonly #isClient: boolean;
  readonly #onAmbiguous: () => void;
  /** The last one that can count: a sequence number follows a version, say. */
  readonly #echo: Echo | undefined;
  readonly #byEcho = new Map<string, Request>();
  readonly #inOrder = new Line<Request>();
  #number = 0;
  /** Whether an answer has been put down to a request that had been given up. */
  #owed = false;

  constructor(wire: Wire, dispatcher: Dispatcher, onAmbiguous: () => void) {
    this.#wire = wire;
    this.#dispatcher = dispatcher;
    this.#isClient = wire.sending === 'toServer';
    this.#onAmbiguous = onAmbiguous;
    this.#echo = wire.echoes.findLast(({ name, largest }) => largest > 0 && wire.defaultHeader?.[name] === undefined);
  }

  get size(): number {
    return this.#byEcho.size + this.#inOrder.size;
  }

  /** `send` writes the request with a header. If it throws, nothing is awaited. */
  add(request: Request, send: (header: HeaderFields | undefined) => void): void {
    const echo = request.match ? undefined : this.#echo;
    if (echo === undefined) {
      send(undefined);
      const place = this.#inOrder.join(request);
      request.pending.onGiveUp = (error) => this.#giveUp(place, error);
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
  #giveUp(place: Place<Request>, error: unknown): void {
    if (place.value.match) this.#inOrder.leave(place);
    else if ((error as TagwireError | undefined)?.code !== 'timeout') return;
    else if (this.#isClient || this.#owed) this.#onAmbiguous();
    else this.#owed = true;
  }

  /** Whether the frame was an answer. */
  take(frame: Frame): boolean {
    const request = this.#takeByEcho(frame) ?? this.#takeInOrder(frame);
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
    if (reply !== undefined && isOfType(frame, reply, this.#wire.receiving)) return true;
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

  #takeInOrder(frame: Frame): Request | undefined {
    for (let place = this.#inOrder.first; place !== undefined; place = place.next) {
      if (!(place.value.match ? this.#matches(place.value, frame) : this.#couldAnswer(place.value, frame))) continue;
      this.#inOrder.leave(place);
      return place.value;
    }
    return undefined;
  }

  #matches(request: Request, frame: Frame): boolean {
    const { receiving } = this.#wire;
    if (request.reply !== undefined && !isOfType(frame, request.reply, receiving)) return false;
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
      request.pending.reject(thrown);
      return true;
    }
  }

  rejectAll(error: Error): void {
    for (const { pending } of [...this.#byEcho.values(), ...this.#inOrder.toArray()]) pending.reject(error);
    this.#byEcho.clear();
    while (this.#inOrder.size > 0) this.#inOrder.shift();
  }
}
