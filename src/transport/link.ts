import type { Duplex } from 'node:stream';
import { type Chunk, countedBytes, startCounting } from '../codec/read.js';
import type { ByteBudget } from '../dispatch/byte-budget.js';
import type { Delivery, Frame } from '../dispatch/delivery.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import { Inbox } from '../dispatch/inbox.js';
import type { Confirmation, Status } from '../dispatch/ledger.js';
import type { Peer } from '../dispatch/peer.js';
import type { Reply } from '../dispatch/reply.js';
import { Sprint } from '../dispatch/sprint.js';
import { type CloseReason, peerError, TagwireError } from '../errors.js';
import { FIRST_CONTROL_ID } from '../framing/items.js';
import type { HeaderFields } from '../framing/layout.js';
import type { FrameReader } from '../framing/reader.js';
import type { MessageType } from '../schema/message-type.js';
import { writeControl, writeWrapped } from './control.js';
import { diagnose, SAMPLE_BYTES } from './diagnose.js';
import { type FrameSink, Intake } from './intake.js';
import { Outbox, type OutboxOwner } from './outbox.js';
import { ReaderPool } from './reader-pool.js';
import { type Request, Requests } from './requests.js';
import { listenTo } from './stream-events.js';
import type { Wire } from './wire.js';

export interface LinkOptions {
  readonly dispatcher: Dispatcher;
  readonly maxFrameBytes: number;
}

/** How long a peer has to close its side, once it has been sent everything. */
const LINGER_MS = 800;

/**
 * One framed stream, from its first byte to its end; the server and the client each add their control frames.
 *
 *   open -> input over (`reason` is set) -> inbox idle -> half-closed -> stream closed -> `finished`
 *
 * The stream may close at any point, and the frames that were read are still handled.
 */
export abstract class Link implements Peer, FrameSink, OutboxOwner {
  readonly wire: Wire;
  readonly inbox: Inbox;
  readonly intake: Intake;
  /** Why it is ending, with details where something went wrong. The first reason stands. */
  reason: string | undefined = undefined;
  error: Error | undefined = undefined;
  /** While above 0, no frame is taken. */
  readHolds = 0;

  protected requests: Requests | undefined = undefined;
  /** While above 0, the link does not end. */
  protected endHolds = 0;
  #outbox: Outbox | undefined = undefined;
  #peerEnded = false;
  #gone = false;
  #finished = false;
  #linger: NodeJS.Timeout | undefined = undefined;

  constructor(stream: Duplex, wire: Wire, connection: unknown, options: LinkOptions) {
    this.wire = wire;
    this.inbox = new Inbox(options.dispatcher, this, connection);
    const readers = ReaderPool.of(wire, options.maxFrameBytes);
    this.intake = new Intake(stream, readers, this, wire.sending === 'toClient');
    listenTo(stream, this);
  }

  /** Throws `bad_payload` for one that does not decode. */
  protected abstract takeControl(frame: Frame): void;
  /** No more frames will be taken, so no answer will come. */
  protected abstract inputOver(): void;
  /** The application can send nothing more. It may be called again. */
  protected abstract outputOver(): void;
  /** The stream has closed, and the last handler has returned. */
  protected abstract finished(): void;
  abstract unsentChanged(): void;
  abstract get highWater(): number;

  protected get dispatcher(): Dispatcher {
    return this.inbox.dispatcher;
  }

  get budget(): ByteBudget {
    return this.dispatcher.budget;
  }

  get stream(): Duplex {
    return this.intake.stream;
  }

  /** Made on first use, since many peers are never sent anything. */
  get outbox(): Outbox {
    return this.#outbox ?? this.#openOutbox();
  }

  #openOutbox(): Outbox {
    this.#outbox = new Outbox(this.stream, this);
    return this.#outbox;
  }

  get unsent(): number {
    return this.#outbox?.unsent ?? 0;
  }

  /** Whether an answer is awaited, which may lie behind messages that wait. */
  protected get expectsAnswer(): boolean {
    return this.requests?.awaited ?? false;
  }

  wantsFrame(): boolean {
    // Once the stream is gone, what it left is in memory anyway.
    return this.readHolds === 0 && (this.inbox.isLight || this.inbox.hasRoom(this.expectsAnswer) || this.#gone);
  }

  /** Whether a frame that holds a message needs nothing from the link. */
  protected get isPlain(): boolean {
    return this.requests === undefined || this.requests.size === 0;
  }

  startSprint(reader: FrameReader, chunk: Chunk): Sprint | undefined {
    const { track } = this.wire;
    if (track === undefined || this.inbox.waiting > 0 || !this.isPlain) return undefined;
    return new Sprint(this.inbox, reader, chunk, track);
  }

  takeFrame(frame: Frame): void {
    if (this.wire.control && (frame.key as number) >= FIRST_CONTROL_ID) this.#takeControl(frame);
    else if (!this.wire.direct && !this.#unwrap(frame)) return;
    else if (this.requests?.take(frame, this.intake)) this.inbox.acceptAnswer();
    else this.accept(frame);
  }

  #takeControl(frame: Frame): void {
    try {
      this.takeControl(frame);
    } catch (thrown) {
      const { code, message } = thrown as TagwireError;
      throw code === 'bad_payload' ? peerError('bad_control_frame', message) : thrown;
    }
  }

  /** `false` means that the frame has been taken as a failure. */
  #unwrap(frame: Frame): boolean {
    const most = this.dispatcher.maxDecodedObjects;
    const size = frame.end - frame.start;
    try {
      startCounting(most);
      this.wire.open(frame, this.dispatcher, most);
      frame.headerBytes = frame.header === undefined ? 0 : size - (frame.end - frame.start) + countedBytes(most);
      return true;
    } catch (thrown) {
      const error = thrown as TagwireError;
      if (error.code === 'bad_header') this.#explain(error, frame.chunk.bytes.subarray(frame.start, frame.end));
      if (error.code !== 'bad_payload') throw error;
      this.accept(frame, error);
      return false;
    }
  }

  protected accept(frame: Frame, fault?: Error): void {
    this.inbox.accept(frame, fault);
  }

  stalled(): void {
    this.inbox.watched = true;
    if (this.readHolds === 0 && (this.expectsAnswer || !this.inbox.isBackedUp)) this.intake.awaitBudget();
  }

  starved(): void {
    this.inbox.watched = false;
    if (!this.#peerEnded) return;
    const cutShort =
      this.intake.reader.buffered > 0 ? this.unfinishedFrame('truncated_frame', 'the input ended') : undefined;
    if (this.reason === 'reset') this.error = cutShort ?? this.error;
    this.drain(cutShort?.code ?? 'end', cutShort);
  }

  badInput(error: TagwireError): void {
    this.drain(error.code, error.code === 'bad_control_frame' || error.bytes ? error : this.#explain(error));
  }

  progressed(): void {
    this.intake.pump();
    this.settle();
  }

  /** The error for a frame that was started and will not be finished. */
  unfinishedFrame(code: CloseReason, what: string): TagwireError {
    const { buffered, awaitedSize } = this.intake.reader;
    const part = awaitedSize > 0 ? `${buffered} of a frame's ${awaitedSize} bytes` : `${buffered} bytes of a header`;
    return this.#explain(peerError(code, `${what} after ${part}`));
  }

  #explain(error: TagwireError, bytes = this.intake.reader.peek(SAMPLE_BYTES)): TagwireError {
    error.message += diagnose(bytes, this.wire.headers);
    // Not enumerable, so that logging the error logs no payload.
    return Object.defineProperty(error, 'bytes', { value: bytes });
  }

  /** Sends a plain frame. Throws `bad_message`, and then has written nothing. */
  send(type: MessageType, message: unknown, header?: HeaderFields): boolean {
    const { outbox } = this;
    const writer = outbox.begin();
    try {
      this.wire.write(writer, type, message, header);
    } catch (thrown) {
      outbox.rollBack();
      throw thrown;
    }
    return outbox.commit();
  }

  protected sendControl<Init>(id: number, type: MessageType<unknown, Init>, message: Init): void {
    writeControl(this.outbox.begin(), id, type, message);
    this.outbox.commit();
  }

  /** As `send`, inside a Call or a Result. */
  protected sendWrapped(
    id: number,
    call: number,
    typeId: number | undefined,
    type: MessageType | undefined,
    message: unknown,
    outcome?: 'more' | Status,
  ): boolean {
    const { outbox } = this;
    const writer = outbox.begin();
    try {
      writeWrapped(writer, id, call, typeId, type, message, outcome);
    } catch (thrown) {
      outbox.rollBack();
      throw thrown;
    }
    return outbox.commit();
  }

  /** Sends a plain frame, and matches the frames that come to it. If it cannot be sent, the request rejects. */
  request(request: Request, message: unknown): void {
    this.requests ??= new Requests(this.wire, this.dispatcher, () =>
      this.close(
        'unanswered',
        peerError('unanswered', 'a request timed out, and later answers could not be told apart'),
      ),
    );
    if (this.requests.size === 0) this.requests.readBefore = this.intake.bytesRead;
    try {
      this.requests.add(request, (header) => this.send(request.type, message, header));
    } catch (thrown) {
      request.pending.reject(thrown);
    }
    this.readAhead();
  }

  /** Reads on for an answer. Not at once, since the caller may be one of this link's handlers. */
  protected readAhead(): void {
    if (this.intake.paused) queueMicrotask(() => this.intake.pump());
  }

  answer(delivery: Delivery, type: MessageType, message: unknown, _last: boolean): boolean {
    return this.send(type, message, delivery.fields && { ...this.wire.defaultHeader, ...delivery.fields });
  }

  endCall(_call: number): void {}
  confirm(_confirmation: Confirmation): void {}
  abstract failed(delivery: Delivery, status: Status, reply: Reply | undefined): void;

  /** What a request or a send learns about the end. */
  lostError(): TagwireError {
    const reason = this.reason === 'end' ? 'the other side closed it' : (this.reason ?? 'closed');
    const why = this.error ? `${reason}: ${this.error.message}` : reason;
    return new TagwireError('connection_lost', `the connection has ended (${why})`, { cause: this.error });
  }

  /** Takes no more frames, handles those that were taken, and then half-closes. */
  drain(reason: string, error?: Error): void {
    this.blame(reason, error);
    if (this.intake.discarded === undefined) {
      this.readHolds++;
      this.intake.stop();
      this.inbox.watched = true;
      if (this.requests?.size) this.requests.rejectAll(this.lostError());
      this.inputOver();
    }
    this.settle();
  }

  /** As `drain`, but messages that have not started fail. */
  close(reason: string, error?: Error): void {
    this.blame(reason, error);
    this.outputOver();
    // Each message that fails below may ask for a close again.
    if (this.inbox.aborted !== undefined) return;
    const code = reason === 'shutdown' ? 'shutdown' : 'connection_closed';
    this.inbox.abort(peerError(code, `the connection was closed (${reason}) before this message was handled`));
    this.intake.takeRest();
    this.drain(reason);
  }

  /** Drops the stream at once. What was read is still handled, unless `close` came first. */
  cut(reason: string, error?: Error): void {
    this.blame(reason, error);
    this.stream.destroy();
    this.outbox.discard();
    this.outputOver();
  }

  protected blame(reason: string, error?: Error): void {
    if (this.reason !== undefined) return;
    this.reason = reason;
    this.error = error;
  }

  /** Takes whichever step towards the end is due. */
  protected settle(): void {
    if (this.intake.discarded === undefined || this.inbox.pending > 0 || this.endHolds > 0 || this.#finished) return;
    if (this.#gone) {
      this.#finished = true;
      this.finished();
    } else if (!this.outbox.closed) {
      this.outbox.end();
      this.outputOver();
    }
    this.onFinish();
  }

  /** If the read has been handled whole, its replies need not wait for the end of the tick. */
  afterRead(): void {
    if (this.inbox.pending === 0) this.#outbox?.flushEarly();
  }

  onEnd(): void {
    this.#peerEnded = true;
    this.intake.pump();
    this.onFinish();
  }

  /** Once everything has been sent and handled, a peer that stays open is not waited for long. */
  onFinish(): void {
    const { stream } = this;
    if (!stream.writableFinished || this.#gone || this.intake.discarded === undefined) return;
    if (this.#peerEnded) stream.destroy();
    else this.#linger ??= setTimeout(() => stream.destroy(), LINGER_MS);
  }

  onError(error: Error): void {
    this.blame('reset', error);
  }

  onClose(): void {
    if (this.#gone) return;
    if (!this.#peerEnded) this.blame('reset');
    clearTimeout(this.#linger);
    this.outbox.discard();
    this.outputOver();
    this.intake.salvage();
    this.#gone = this.#peerEnded = true;
    this.progressed();
  }
}
