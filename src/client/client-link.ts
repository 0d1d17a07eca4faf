import { type Endpoint, Link } from '../connection/link.js';
import type { Verdict } from '../connection/loop.js';
import { PAUSES } from '../dispatch/pauses.js';
import type { ByteStream } from '../platform/types.js';
import * as control from '../wire/control.js';
import type { Frame } from '../wire/frame.js';
import type { Wire } from '../wire/wire.js';

export interface ClientLinkOwner extends Endpoint {
  /** The link can take nothing new: the server has said so, or it has closed. */
  onRetired(link: ClientLink): void;
  /** No more answers will come. */
  onLost(link: ClientLink): void;
  onClosed(link: ClientLink): void;
  onRoom(): void;
}

/** The client's end of a link: the answers to its calls and flushes, and `GoAway`. */
export class ClientLink extends Link {
  declare readonly endpoint: ClientLinkOwner;

  #isGoingAway = false;
  #droppedOutput = false;
  #hasHandlers = false;

  constructor(owner: ClientLinkOwner, stream: ByteStream, wire: Wire, client: unknown) {
    super(owner, stream, wire, client);
    stream.start(this);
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
    return this.#isGoingAway || super.awaitsAnswer;
  }

  screen(frame: Frame): Verdict {
    if (frame.result !== undefined) this.requests.takeResult(frame, frame.result);
    else if (frame.isControl === false) return this.#screenMessage(frame);
    else if (frame.key === control.FLUSHED) this.requests.takeFlushed(frame);
    else if (frame.key === control.GO_AWAY) {
      this.#isGoingAway = true;
      this.endpoint.onRetired(this);
    }
    // Any other control id is from a later version, and asks nothing of this one.
    return 'done';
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
