import type { Duplex } from 'node:stream';
import { type Delivery, type Frame, REPLIED } from '../dispatch/delivery.js';
import type { Confirmation, Status } from '../dispatch/ledger.js';
import type { Reply } from '../dispatch/reply.js';
import { isThenable } from '../dispatch/running.js';
import { peerError, TagwireError, toError } from '../errors.js';
import { Flush, Flushed, GoAway, Unsupported } from '../gen/index.js';
import { idOf, type MessageType } from '../schema/message-type.js';
import * as control from '../transport/control.js';
import { reportUnsentReply } from '../transport/failures.js';
import { Link } from '../transport/link.js';
import { upgrade } from '../transport/upgrade.js';
import type { Wire } from '../transport/wire.js';
import { Connection } from './connection.js';
import type { Deadlines } from './deadlines.js';
import type { Hub } from './hub.js';
import { RateLimit } from './rate-limit.js';
import { acceptTls, type ServerTlsOptions, TlsIdentity } from './tls.js';

const MOST_REFUSALS = 16;

/** A plain object like `{}`, but without the four spare slots that V8 gives that. */
function EmptyState(): void {}
EmptyState.prototype = Object.prototype;

/** The server's end of a link: its control frames, its limits, and what stands behind a `Connection`. */
export class Session extends Link {
  readonly hub: Hub;
  deadlines: Deadlines | undefined = undefined;
  closed = false;
  /** While `onConnect` or `startTls` is under way. */
  handshaking = false;
  key: string | undefined = undefined;
  groups: Set<string> | undefined = undefined;
  /** From the start of shutdown: how many bytes had been read by then, and how many later frames were not taken. */
  cutoff: { readonly bytesRead: number; lateFrames: number } | undefined = undefined;

  readonly #rate: RateLimit | undefined;
  #controller: AbortController | undefined = undefined;
  #speaksControl = false;
  #heldForWrites = false;
  #unsent = 0;
  /** The position of a request that got no reply. The rest of its batch must get none either. */
  #unanswered: number | undefined = undefined;

  constructor(hub: Hub, stream: Duplex, wire: Wire, connection: Connection) {
    super(stream, wire, connection, hub.linkOptions);
    this.hub = hub;
    const { maxMessagesPerSecond } = hub.limits;
    this.#rate = maxMessagesPerSecond < Infinity ? new RateLimit(maxMessagesPerSecond) : undefined;
    Connection.bind(connection, this);
  }

  get connection(): Connection {
    return this.inbox.connection as Connection;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.closed) this.#controller.abort(this.lostError());
    return this.#controller.signal;
  }

  /** Runs the application's hooks. No message starts until they are done. */
  begin(): void {
    const { state, onConnect } = this.hub.options;
    const refuse = (thrown: unknown): void => this.close('connect_failed', toError(thrown));
    try {
      this.connection.state = state ? state() : Reflect.construct(EmptyState, []);
      const result: unknown = onConnect?.(this.connection);
      if (!isThenable(result)) return;
      this.handshaking = true;
      this.endHolds++;
      this.inbox.hold();
      Promise.resolve(result)
        .catch(refuse)
        .then(() => {
          this.handshaking = false;
          this.#stopWaitingForHook();
          this.inbox.unhold();
        });
    } catch (thrown) {
      refuse(thrown);
    }
  }

  /** An `onConnect` that never settles must not keep its connection's place for good. */
  #stopWaitingForHook(): void {
    this.endHolds = 0;
    this.settle();
  }

  override close(reason: string, error?: Error): void {
    super.close(reason, error);
    if (reason === 'handshake_timeout') this.#stopWaitingForHook();
  }

  async startTls(options: ServerTlsOptions): Promise<void> {
    if (this.handshaking && this.outbox.corked) throw new TagwireError('bad_option', 'TLS is already starting');
    const identity = TlsIdentity.of(options);
    this.handshaking = true;
    await upgrade(this, async (stream) => {
      const { secure, certificate } = await acceptTls(stream, identity);
      this.connection.certificate = certificate;
      return secure;
    });
    this.handshaking = this.endHolds > 0;
  }

  protected override get isPlain(): boolean {
    return this.cutoff === undefined && this.#rate === undefined && super.isPlain;
  }

  protected override accept(frame: Frame, fault?: Error): void {
    if (this.cutoff !== undefined && this.intake.bytesTaken > this.cutoff.bytesRead) this.cutoff.lateFrames++;
    else this.inbox.accept(frame, fault);
    if (this.#rate !== undefined) this.#throttle(this.#rate.spend());
  }

  #throttle(waitMs: number): void {
    if (waitMs === 0 || this.cutoff !== undefined || this.closed) return;
    this.readHolds++;
    setTimeout(() => {
      this.readHolds--;
      this.intake.pump();
    }, waitMs);
  }

  protected takeControl(frame: Frame): void {
    if (!this.#speaksControl) {
      this.#speaksControl = true;
      if (this.cutoff !== undefined) this.#goAway();
    }
    const id = frame.key as number;
    if (id === control.CALL) {
      control.unwrap(frame);
      this.accept(frame);
      return;
    }
    if (id !== control.FLUSH) this.sendControl(control.UNSUPPORTED, Unsupported, { typeId: id });
    else if (!this.cutoff?.lateFrames)
      this.inbox.flush(control.decode(Flush, frame.chunk, frame.start, frame.end).token);
    if (this.#rate !== undefined) this.#throttle(this.#rate.spend());
  }

  #goAway(): void {
    this.sendControl(control.GO_AWAY, GoAway, {});
  }

  override answer(delivery: Delivery, type: MessageType, message: unknown, last: boolean): boolean {
    if (delivery.call === undefined) {
      const isOutOfStep = this.#unanswered !== undefined && delivery.position > this.#unanswered;
      return !isOutOfStep && super.answer(delivery, type, message, last);
    }
    return this.#sendResult(delivery.call, type, message, last ? undefined : 'more');
  }

  override endCall(call: number): void {
    this.#sendResult(call, undefined, undefined, undefined);
  }

  #sendResult(call: number, type: MessageType | undefined, message: unknown, outcome?: 'more' | Status): boolean {
    return this.sendWrapped(control.RESULT, call, type && idOf(type, 'toClient'), type, message, outcome);
  }

  override confirm({ token, handled, failed, failures }: Confirmation): void {
    this.sendControl(control.FLUSHED, Flushed, {
      token,
      handled: BigInt(handled),
      failed: BigInt(failed),
      failures: failures.map((failure) => ({ ...failure, position: BigInt(failure.position) })),
    });
  }

  failed(delivery: Delivery, status: Status, reply: Reply | undefined): void {
    const { call } = delivery;
    const answered = reply !== undefined && this.#answerFailure(delivery, status, reply);
    if (call !== undefined && !answered) this.#sendResult(call, undefined, undefined, status);
    if (this.inbox.refusals >= MOST_REFUSALS) {
      this.close('too_many_refusals', peerError('too_many_refusals', `the guard refused ${MOST_REFUSALS} messages`));
    } else if (call === undefined && !answered && !(delivery.state & REPLIED) && this.#awaitsReplyByOrder(delivery)) {
      this.#unanswered = delivery.position;
      const why = `a ${delivery.consumer.type?.typeName} failed with no reply, so later replies would reach the wrong callers`;
      this.close('unanswered', peerError('unanswered', `${why}; answer it from onFailure`));
    }
  }

  #answerFailure(delivery: Delivery, status: Status, { type, message }: Reply): boolean {
    // After `close`, a plain answer to an unstarted message would overtake the reply of the one that is running.
    if (delivery.call === undefined && this.inbox.aborted?.code === status.code) return false;
    try {
      if (delivery.call === undefined) this.answer(delivery, type, message, true);
      else this.#sendResult(delivery.call, type, message, status);
      return true;
    } catch (err) {
      reportUnsentReply(this.hub.log, err);
      return false;
    }
  }

  #awaitsReplyByOrder({ consumer, fields }: Delivery): boolean {
    if (consumer.replyType === undefined || this.closed) return false;
    return !this.wire.echoes.some(({ name }) => fields?.[name] !== undefined);
  }

  get highWater(): number {
    return Math.min(512 * 1024, this.hub.limits.maxWriteBytes / 4);
  }

  /** Brings the server's total up to date, and returns this connection's share. */
  countUnsent(): number {
    const { unsent } = this;
    this.hub.unsentBytes += unsent - this.#unsent;
    this.#unsent = unsent;
    return unsent;
  }

  unsentChanged(): void {
    const { maxWriteBytes, maxTotalWriteBytes } = this.hub.limits;
    const unsent = this.countUnsent();
    if (unsent > maxWriteBytes) {
      this.cut(
        'slow_reader',
        peerError('slow_reader', `${unsent} bytes were unsent; maxWriteBytes is ${maxWriteBytes}`),
      );
    } else if (unsent > 0 && this.hub.unsentBytes > maxTotalWriteBytes) this.hub.shedBacklogs();
    // A peer that is behind on its replies gets no more of its messages handled.
    if (this.outbox.full === this.#heldForWrites) return;
    this.#heldForWrites = this.outbox.full;
    if (this.#heldForWrites) this.inbox.hold();
    else queueMicrotask(() => this.inbox.unhold());
  }

  /** Finishes what has been read, and then closes. Until then, later frames count only as answers to requests. */
  shutDown(): void {
    this.blame('shutdown');
    this.intake.salvage();
    this.cutoff = { bytesRead: this.intake.bytesRead, lateFrames: 0 };
    if (this.#speaksControl) this.#goAway();
    this.progressed();
  }

  override starved(): void {
    super.starved();
    if (this.cutoff !== undefined) this.#endWhenIdle();
  }

  #endWhenIdle(): void {
    this.inbox.watched = true;
    if (this.inbox.pending === 0 && this.endHolds === 0) this.drain('shutdown');
  }

  protected inputOver(): void {}

  protected outputOver(): void {
    if (this.closed) return;
    this.closed = true;
    this.hub.roster.remove(this);
    this.#controller?.abort(this.lostError());
  }

  protected finished(): void {
    this.hub.finish(this);
  }
}
