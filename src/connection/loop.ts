import { clock } from '#platform';
import type { Withdraw } from '../channel/wait.js';
import { ALLOWANCE, OVERHEAD } from '../dispatch/budget.js';
import type { Inbox } from '../dispatch/inbox.js';
import { PAUSES, type Pause } from '../dispatch/pauses.js';
import type { Runnable } from '../dispatch/time-slice.js';
import { peerError, TagwireError } from '../errors.js';
import { createFrame, type Frame } from '../wire/frame.js';
import { Backlog } from './backlog.js';
import type { Input } from './input.js';
import type { Link } from './link.js';
import { RateLimit } from './rate-limit.js';
import { responderOf } from './responders.js';

/** What a link makes of a frame as soon as it is decoded: it waits its turn, it answered a request, or it is done with. */
export type Verdict = 'in_turn' | 'answer' | 'done';

/** Why the loop stopped: it needs bytes, it may decode no more, or it will look again after the promise callbacks. */
type Stop = 'starved' | 'blocked' | 'deferred';

const { order: ORDER, time_slice: TIME_SLICE } = PAUSES;

/** A large read is let in only while the budget would be under a quarter used with this much more. */
const LARGE_READ_ROOM = 1024 * 1024;
/** Smaller frames gain nothing from large reads, since few of them lie across two. */
const LARGE_FRAME = 8 * 1024;

/** How much a connection may hold in looking for a `Cancel`, a `Credit` or an immediate type. */
const URGENT_REACH = 1024 * 1024;

/**
 * A connection's one loop, for every layout, route, call and limit. It takes each frame from the decoder and starts it.
 * While the inbox is not ready it looks ahead for control frames and answers, and leaves the rest in the backlog.
 */
export class Loop implements Runnable {
  readonly #link: Link;
  readonly #inbox: Inbox;
  readonly #input: Input;
  #rate: RateLimit | undefined;
  #backlog: Backlog | undefined = undefined;
  #flushesWaiting = 0;
  #position = 0;
  #running = false;
  #willLookAhead = false;
  #stop: Stop = 'starved';
  #isReading = true;
  #stopWaitingForRoom: Withdraw | undefined = undefined;

  constructor(link: Link, maxMessagesPerSecond: number) {
    this.#link = link;
    this.#inbox = link.inbox;
    this.#input = link.input;
    this.#rate = maxMessagesPerSecond < Infinity ? new RateLimit(maxMessagesPerSecond, () => this.run()) : undefined;
  }

  /** How many messages have been received, and how many of them have not been released. */
  get received(): number {
    return this.#position;
  }

  get pending(): number {
    return this.#inbox.pending + (this.#backlog?.messages ?? 0);
  }

  /** Whether every whole frame that has been read was decoded. */
  get isStarved(): boolean {
    return this.#stop === 'starved' && this.#running === false;
  }

  /** Whether frames that were decoded have yet to start. */
  get hasWaiting(): boolean {
    return this.#backlog !== undefined || this.#inbox.isPausedBy(ORDER);
  }

  /** While it does not read, the time is not the peer's. */
  get isReading(): boolean {
    return this.#isReading;
  }

  get pausedBy(): Pause | 'rate_limit' | undefined {
    return this.#inbox.pausedBy ?? (this.#rate?.isWaiting ? 'rate_limit' : this.#isReading ? undefined : 'memory');
  }

  /** Takes a read. `true` means that the connection keeps up with large frames, and there is room for a larger read. */
  push(bytes: Uint8Array): boolean {
    const before = this.#position;
    this.#input.push(bytes);
    this.#rate?.refill();
    // A stream may give any number of reads with no promise callback between them.
    this.run(!this.#willLookAhead);
    // Node would go on to read a flood 32 times in this turn.
    if (bytes.length >= ALLOWANCE && this.#inbox.isPausedBy(TIME_SLICE)) this.#setReading(false);
    if (bytes.length < (this.#position - before) * LARGE_FRAME || this.#stop !== 'starved') return false;
    return this.#inbox.isReady && this.#inbox.dispatcher.budget.fits(LARGE_READ_ROOM, 1 / 4);
  }

  resume(): void {
    this.#inbox.resume(TIME_SLICE);
  }

  stopRateLimit(): void {
    this.#rate?.stop();
    this.#rate = undefined;
  }

  /** Does whatever can be done now. It may be called at any time, a handler's included. */
  run(mayDefer = true): void {
    if (this.#running === true) return;
    this.#running = true;
    try {
      this.#stop = this.#takeFrames(mayDefer);
    } catch (thrown) {
      if (!(thrown instanceof TagwireError)) throw thrown;
      this.#link.drain(
        thrown.code,
        thrown.code === 'bad_control_frame' || thrown.bytes ? thrown : this.#input.explain(thrown),
      );
      this.#stop = this.#takeFrames(false);
    } finally {
      this.#running = false;
    }
    if (this.#stop === 'deferred') return;
    this.#link.onLoopStopped();
    this.#setReading(this.#wantsBytes());
  }

  #takeFrames(mayDefer: boolean): Stop {
    const inbox = this.#inbox;
    const input = this.#input;
    const link = this.#link;
    const { slice } = inbox.dispatcher;
    const frame = createFrame();
    for (;;) {
      const isNext = this.#backlog !== undefined && inbox.isReady === true && this.#mayOpenFlush();
      if (isNext === false && (inbox.isReady === false || inbox.pending > 0 || inbox.openFlushes > 0)) {
        if (mayDefer === true && this.#defer() === true) return 'deferred';
        const isHeld = inbox.isReady === false || inbox.openFlushes > 0;
        if (isHeld === true && this.#mayLookAhead() === false) return input.buffered === 0 ? 'starved' : 'blocked';
      }
      if (slice.isDue() === true && this.#yields()) continue;

      if (isNext === true) this.#takeWaiting(frame);
      else {
        const rate = this.#rate;
        if (rate !== undefined && rate.hasToken() === false) return 'blocked';
        if (input.next(frame) === false) return 'starved';
        if (frame.fault !== undefined) this.#checkFault(frame, frame.fault);
        const verdict = link.screen(frame);
        if (rate !== undefined && verdict !== 'answer') rate.spend();
        if (verdict === 'done') continue;
        frame.position = frame.isControl === true ? this.#position : this.#position++;
        if (verdict === 'answer') continue;
        if (this.#backlog !== undefined || (inbox.isReady === false && this.#mustWait(frame))) {
          this.#putOff(frame);
          continue;
        }
      }

      inbox.start(frame, responderOf(frame));
    }
  }

  #putOff(frame: Frame): void {
    const inbox = this.#inbox;
    const mayGoAhead = inbox.dispatcher.hasImmediate && !frame.isControl;
    const flushes = this.#flushesWaiting;
    if (mayGoAhead && inbox.start(frame, responderOf(frame), flushes)) return;
    if (frame.isControl) this.#flushesWaiting++;
    this.#backlog ??= new Backlog(this.#link.wire, inbox);
    this.#backlog.push(frame);
  }

  /** A flush takes no time, so it need not wait for a time slice. */
  #mustWait(frame: Frame): boolean {
    return !frame.isControl || this.#inbox.pausedBy !== 'time_slice';
  }

  /** An open flush takes twenty times the memory of its frame. */
  #mayOpenFlush(): boolean {
    return this.#inbox.openFlushes * OVERHEAD < ALLOWANCE || (this.#link.awaitsAnswer && this.#hasRoom());
  }

  #takeWaiting(frame: Frame): void {
    const backlog = this.#backlog as Backlog;
    backlog.shift(frame);
    if (frame.isControl) this.#flushesWaiting--;
    if (backlog.size === 0) this.#backlog = undefined;
  }

  /** A wrapper that does not decode, or a frame that is passed over as damaged, fails as a message. Any other fault ends the input. */
  #checkFault(frame: Frame, fault: TagwireError): void {
    if (frame.isControl) throw peerError('bad_control_frame', fault.message);
    if (fault.code === 'bad_header') throw this.#input.explain(fault, frame.chunk.slice(frame.start, frame.end));
  }

  #yields(): boolean {
    const inbox = this.#inbox;
    if (inbox.isPausedBy(TIME_SLICE) || (this.#backlog === undefined && this.#input.buffered === 0)) return false;
    if (inbox.dispatcher.slice.mayContinue(this)) return false;
    inbox.pause(TIME_SLICE);
    return true;
  }

  /**
   * An async handler often needs no more than a few promise callbacks, and the frames behind it then never have to be
   * decoded twice. So it looks ahead only once those have all run, which is still before any timer or other input.
   */
  #defer(): boolean {
    const inbox = this.#inbox;
    if (inbox.awaitsHandler ? this.#input.buffered === 0 : inbox.isPausedBy(ORDER) === false) return false;
    if (this.#willLookAhead === false) this.#lookAheadLater();
    return true;
  }

  #lookAheadLater(): void {
    this.#willLookAhead = true;
    clock.afterMicrotasks(() => {
      this.#willLookAhead = false;
      this.run(false);
    });
  }

  /** It goes a little way ahead, further for what is urgent, and for an answer as far as memory allows. */
  #mayLookAhead(): boolean {
    const inbox = this.#inbox;
    const { awaitsAnswer } = this.#link;
    if (inbox.isPausedBy(awaitsAnswer ? PAUSES.tls : PAUSES.tls | TIME_SLICE)) return false;
    if ((this.#backlog?.weight ?? 0) + inbox.openFlushes * OVERHEAD < ALLOWANCE) return true;
    const objects = (this.#backlog?.size ?? 0) + inbox.openFlushes;
    const isUrgent = inbox.heldBytes < URGENT_REACH && (inbox.dispatcher.hasImmediate || this.#link.mayBeCancelled);
    return (awaitsAnswer || isUrgent) && (objects * OVERHEAD < ALLOWANCE || this.#hasRoom());
  }

  /** If the budget has no room, the loop runs again once it has. */
  #hasRoom(): boolean {
    const { budget } = this.#inbox.dispatcher;
    if (budget.hasRoom) return true;
    this.#stopWaitingForRoom ??= budget.waitToRead(undefined, () => {
      if (budget.isFull) return false;
      this.#stopWaitingForRoom = undefined;
      queueMicrotask(() => this.run());
      return true;
    });
    return false;
  }

  #wantsBytes(): boolean {
    const input = this.#input;
    const inbox = this.#inbox;
    if (input.isSealed) {
      this.#stopWaitingForRoom?.();
      this.#stopWaitingForRoom = undefined;
      // Closing with unread input would reset the peer, and lose what it was sent.
      return true;
    }
    if (inbox.isPausedBy(PAUSES.tls) || input.reservation?.isWaiting || this.#rate?.isWaiting) return false;
    // A little more is read, to notice a reset; unless the stream does that by itself.
    const waiting = this.#link.stream.readsAhead ? (this.#backlog?.weight ?? 0) : 0;
    if (inbox.heldBytes + input.unreadBytes + waiting < ALLOWANCE) return true;
    return (
      this.#stop === 'starved' && (inbox.heldBytes < ALLOWANCE || input.reservation?.isComplete || this.#hasRoom())
    );
  }

  #setReading(isReading: boolean): void {
    if (isReading === this.#isReading) return;
    this.#isReading = isReading;
    if (isReading) this.#link.stream.resume();
    else this.#link.stream.pause();
  }
}
