import type { Duplex } from 'node:stream';
import type { Delivery, Frame } from '../dispatch/delivery.js';
import type { Status } from '../dispatch/ledger.js';
import type { Reply } from '../dispatch/reply.js';
import { peerError, StatusError } from '../errors.js';
import { Flush, Flushed } from '../gen/index.js';
import { idOf } from '../schema/message-type.js';
import * as control from '../transport/control.js';
import { Link, type LinkOptions } from '../transport/link.js';
import { type Request, readAnswer } from '../transport/requests.js';
import type { Wire } from '../transport/wire.js';

export interface UplinkOwner {
  /** The link can take nothing new: the server has said so, or it has closed. */
  retired(link: Uplink): void;
  /** No more answers will come. */
  lost(link: Uplink): void;
  finished(link: Uplink): void;
  hasRoom(): void;
  replyFailed(error: unknown): void;
}

export interface Call extends Request {
  /** Sees each reply as it comes. */
  readonly onReply: ((message: unknown) => void) | undefined;
  /** The latest reply, which is the result if the call ends without one. */
  latest?: ReturnType<typeof readAnswer>;
}

/** The client's end of a link: calls and flushes. */
export class Uplink extends Link {
  /** Whether the server has sent `GoAway`. */
  goingAway = false;
  /** Whether the stream closed with frames unsent. */
  droppedOutput = false;

  readonly #owner: UplinkOwner;
  readonly #calls = new Map<number, Call>();
  /** The server answers flushes in order. Each is called with the answer, or with nothing if there will be none. */
  readonly #flushes = new Map<bigint, (flushed: Flushed | undefined) => void>();
  #handlers: 'expected' | 'awaited' | 'added' = 'expected';
  #lastCall = 0;
  #lastToken = 0n;

  constructor(stream: Duplex, wire: Wire, client: unknown, options: LinkOptions, owner: UplinkOwner) {
    super(stream, wire, client, options);
    this.#owner = owner;
  }

  get highWater(): number {
    return 512 * 1024;
  }

  protected override get expectsAnswer(): boolean {
    // After GoAway it is the end that is awaited: a handler may be waiting for the next connection.
    return this.goingAway || this.#calls.size > 0 || this.#flushes.size > 0 || super.expectsAnswer;
  }

  call(call: Call, message: unknown): void {
    do this.#lastCall = (this.#lastCall % 2 ** 30) + 1;
    while (this.#calls.has(this.#lastCall));
    const id = this.#lastCall;
    this.sendWrapped(control.CALL, id, idOf(call.type, 'toServer'), call.type, message);
    this.#calls.set(id, call);
    call.pending.onGiveUp = () => this.#calls.delete(id);
    this.readAhead();
  }

  flush(done: (flushed: Flushed | undefined) => void): void {
    const token = ++this.#lastToken;
    this.#flushes.set(token, done);
    this.sendControl(control.FLUSH, Flush, { token });
    this.readAhead();
  }

  protected takeControl(frame: Frame): void {
    // Any other control id is from a later version, and asks nothing of this one.
    if (frame.key === control.RESULT) {
      const result: control.ResultFields = { hasReply: false, more: false, error: undefined };
      control.unwrap(frame, result);
      this.#takeResult(frame, result);
    } else if (frame.key === control.FLUSHED) {
      const flushed = control.decode(Flushed, frame.chunk, frame.start, frame.end);
      const done = this.#flushes.get(flushed.token);
      this.#flushes.delete(flushed.token);
      done?.(flushed);
    } else if (frame.key === control.GO_AWAY) {
      this.goingAway = true;
      this.#owner.retired(this);
    }
  }

  #takeResult(frame: Frame, { hasReply, more, error }: control.ResultFields): void {
    const call = this.#calls.get(frame.call as number);
    if (call === undefined) return;
    if (!more) this.#calls.delete(frame.call as number);
    try {
      const answer = hasReply ? readAnswer(call, frame, 'toClient', this.dispatcher) : undefined;
      if (error !== undefined) {
        throw Object.assign(new StatusError(error.code, error.message), answer && { reply: answer.value });
      }
      if (answer !== undefined) call.onReply?.(answer.value);
      call.latest = answer ?? call.latest;
      if (more) return;
      if (call.latest?.error && !call.onReply) throw call.latest.error;
      if (call.latest === undefined && call.reply !== undefined && !call.onReply) {
        throw peerError(
          'unexpected_reply',
          `${call.type.typeName} was handled, but no ${call.reply.typeName} came back`,
        );
      }
      call.pending.resolve(call.latest?.value);
    } catch (thrown) {
      this.#calls.delete(frame.call as number);
      call.pending.reject(thrown);
    }
  }

  /** A push that comes during `onConnect`, before its handler could be added, waits for it. */
  protected override accept(frame: Frame, fault?: Error): void {
    if (this.#handlers === 'expected' && this.dispatcher.find(frame.key) === undefined) {
      this.#handlers = 'awaited';
      this.inbox.hold();
    }
    super.accept(frame, fault);
  }

  stopWaitingForHandlers(): void {
    const wasHeld = this.#handlers === 'awaited';
    this.#handlers = 'added';
    if (wasHeld) this.inbox.unhold();
  }

  failed(delivery: Delivery, _status: Status, reply: Reply | undefined): void {
    try {
      if (reply !== undefined) this.answer(delivery, reply.type, reply.message, true);
    } catch (thrown) {
      this.#owner.replyFailed(thrown);
    }
  }

  unsentChanged(): void {
    if (!this.outbox.full && !this.outbox.closed) this.#owner.hasRoom();
  }

  override onError(error: Error): void {
    super.onError(error);
    this.#owner.retired(this);
  }

  override onClose(): void {
    this.droppedOutput ||=
      this.outbox.unsent > 0 || (this.error as NodeJS.ErrnoException | undefined)?.syscall === 'write';
    super.onClose();
  }

  protected inputOver(): void {
    const [calls, flushes] = [[...this.#calls.values()], [...this.#flushes.values()]];
    this.#calls.clear();
    this.#flushes.clear();
    for (const { pending } of calls) pending.reject(this.lostError());
    this.#owner.retired(this);
    for (const done of flushes) done(undefined);
    this.#owner.lost(this);
  }

  protected outputOver(): void {
    this.#owner.retired(this);
  }

  protected finished(): void {
    this.#owner.finished(this);
  }
}
