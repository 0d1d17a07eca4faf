import { type Endpoint, Link } from '../connection/link.js';
import type { Verdict } from '../connection/loop.js';
import { callHook } from '../dispatch/failures.js';
import { PAUSES } from '../dispatch/pauses.js';
import { printable, StatusError, TagwireError } from '../errors.js';
import { Closing, Heartbeat, Unsupported } from '../gen/index.js';
import type { ByteStream } from '../platform/types.js';
import * as control from '../wire/control.js';
import type { Frame } from '../wire/frame.js';
import type { Wire } from '../wire/wire.js';
import type { Client } from './client.js';
import type { MissingFeatures } from './missing-features.js';
import type { ClientSettings } from './options.js';

export interface ClientLinkOwner extends Endpoint {
  /** The link can take nothing new: the server has said so, or it has closed. */
  onRetired(link: ClientLink): void;
  /** No more answers will come. */
  onLost(link: ClientLink): void;
  onClosed(link: ClientLink): void;
  onRoom(): void;
  readonly missing: MissingFeatures;
  readonly settings: ClientSettings;
  readonly ended: Error | undefined;
  noteDropped(error: Error): void;
}

/** The client's end of a link: the answers to its calls and flushes, heartbeats, and the server's last words. */
export class ClientLink extends Link {
  declare readonly endpoint: ClientLinkOwner;

  #isGoingAway = false;
  #droppedOutput = false;
  #hasHandlers = false;
  #closing: Closing | undefined = undefined;
  /** Whether the server has yet to say which times it keeps to. */
  #awaitsTimes = false;

  constructor(owner: ClientLinkOwner, stream: ByteStream, wire: Wire, client: unknown) {
    super(owner, stream, wire, client);
    stream.start(this);
  }

  startHeartbeats(): void {
    const { heartbeat } = this.endpoint.settings;
    if (heartbeat === undefined) return;
    this.endpoint.heartbeats.watch(this, heartbeat);
    this.#awaitsTimes = heartbeat.send === undefined;
    const { intervalMs, timeoutMs } = heartbeat;
    const capped = (ms: number): number => Math.min(ms, 2 ** 31 - 1);
    if (this.#awaitsTimes)
      this.sendHeartbeat(new Heartbeat({ intervalMs: capped(intervalMs), timeoutMs: capped(timeoutMs) }));
  }

  override get pingsForAnswer(): boolean {
    return this.endpoint.settings.heartbeat?.send !== undefined;
  }

  override sendHeartbeat(times?: Heartbeat): void {
    const { settings, log } = this.endpoint;
    const send = settings.heartbeat?.send;
    if (send === undefined) super.sendHeartbeat(times);
    else if (this.#mayPing) callHook(log, 'heartbeat.send', () => send(this.inbox.connection as Client));
  }

  get #mayPing(): boolean {
    return this.endpoint.ended === undefined && !this.output.isClosed;
  }

  override get expectsBytes(): boolean {
    return super.expectsBytes && (this.#mayPing || !this.pingsForAnswer);
  }

  /** Whether the server has said not to connect again. */
  get isFinal(): boolean {
    return this.#closing?.final === true;
  }

  override lostError(): TagwireError {
    if (this.#closing === undefined) {
      return Object.assign(super.lostError(), this.#isGoingAway && { reason: 'shutdown' }, { final: false });
    }
    const code = this.#closing.reason?.code || 'closed';
    const cause = new StatusError(code, this.#closing.reason?.message || code);
    const why = printable((cause.message === code ? code : `${code}: ${cause.message}`).slice(0, 1000));
    const lost = new TagwireError('connection_lost', `the connection has ended (the server closed it: ${why})`, {
      cause,
    });
    return Object.assign(lost, { reason: code, final: this.isFinal });
  }

  /** Whether the server has sent `GoAway`. */
  get isGoingAway(): boolean {
    return this.#isGoingAway;
  }

  /** Whether the stream closed with frames unsent. */
  get droppedOutput(): boolean {
    return this.#droppedOutput;
  }

  get highWater(): number {
    return 512 * 1024;
  }

  override get awaitsAnswer(): boolean {
    // After GoAway it is the end that is awaited: a handler may be waiting for the next connection.
    // A heartbeat to a server that has closed draws a reset, which destroys whatever has not been read by then.
    return this.#isGoingAway || this.endpoint.settings.heartbeat !== undefined || super.awaitsAnswer;
  }

  screen(frame: Frame): Verdict {
    if (frame.result !== undefined) this.requests.takeResult(frame, frame.result);
    else if (frame.isControl === false) return this.#screenMessage(frame);
    else if (frame.key === control.FLUSHED) this.requests.takeFlushed(frame);
    else if (frame.key === control.GO_AWAY) {
      this.#isGoingAway = true;
      this.endpoint.onRetired(this);
    } else if (frame.key === control.CLOSING) {
      this.#closing = control.decode(Closing, frame);
      this.endpoint.onRetired(this);
    } else if (frame.key === control.HEARTBEAT && this.#awaitsTimes) this.#keepTo(control.decode(Heartbeat, frame));
    else if (frame.key === control.UNSUPPORTED) this.#doWithout(control.decode(Unsupported, frame).typeId);
    // Any other control id is from a later version, and asks nothing of this one.
    return 'done';
  }

  #keepTo({ intervalMs, timeoutMs }: Heartbeat): void {
    this.#awaitsTimes = false;
    if (intervalMs === 0 || this.output.isDiscarded) return;
    this.endpoint.heartbeats.watch(this, { intervalMs, timeoutMs: timeoutMs || 3 * intervalMs });
  }

  #doWithout(id: number): void {
    if (id === control.HEARTBEAT) this.endpoint.heartbeats.forget(this);
    this.endpoint.missing.report(id);
  }

  #screenMessage(frame: Frame): Verdict {
    if (this.takeAnswer(frame) === true) return 'answer';
    // A push that comes during `onConnect`, before its handler could be added, waits for it.
    if (this.#hasHandlers === false && this.endpoint.dispatcher.route({ ...frame }).type === undefined) {
      this.inbox.pause(PAUSES.no_handlers);
    }
    return 'in_turn';
  }

  stopWaitingForHandlers(): void {
    this.#hasHandlers = true;
    this.inbox.resume(PAUSES.no_handlers);
  }

  onUnsentChanged(): void {
    this.output.count();
    if (!this.output.isFull && !this.output.isClosed) this.endpoint.onRoom();
  }

  override onError(error: Error): void {
    super.onError(error);
    this.endpoint.onRetired(this);
  }

  override onClose(): void {
    const { error } = this.lifecycle;
    this.#droppedOutput ||= this.output.unsent > 0 || (error as { syscall?: string } | undefined)?.syscall === 'write';
    super.onClose();
  }

  protected override onAnswersEnding(): void {
    this.endpoint.onRetired(this);
  }

  protected override onAnswersEnded(): void {
    this.endpoint.onLost(this);
  }

  protected onSendingEnded(): void {
    this.endpoint.onRetired(this);
  }

  protected onClosed(): void {
    this.endpoint.onClosed(this);
  }
}
