import { Queue } from '../channel/queue.js';
import type { Chunk } from '../codec/read.js';
import { OVERHEAD } from '../dispatch/budget.js';
import { sizeOfFields } from '../dispatch/delivery.js';
import type { Inbox } from '../dispatch/inbox.js';
import { decodeAt } from '../wire/decoder.js';
import type { Frame } from '../wire/frame.js';
import type { Wire } from '../wire/wire.js';

/** Frames that lie one behind the other in a chunk. */
interface FrameRange {
  readonly chunk: Chunk;
  at: number;
  end: number;
  /** The position of the first. */
  position: number;
  /** How many consumers there were when they were counted. */
  readonly consumers: number;
  /** A frame that cannot be decoded a second time has a range to itself, and is kept as it was. */
  readonly copy: Frame | undefined;
  readonly charged: number;
}

/**
 * The frames that the decoder has passed while their connection could start none. They stay bytes, and a second cursor
 * decodes them again in their turn. Meanwhile they count as received, and their chunks are charged to the budget.
 */
export class Backlog {
  readonly #wire: Wire;
  readonly #inbox: Inbox;
  readonly #ranges = new Queue<FrameRange>();
  #last: FrameRange | undefined = undefined;
  #messages = 0;
  #weight = 0;

  constructor(wire: Wire, inbox: Inbox) {
    this.#wire = wire;
    this.#inbox = inbox;
  }

  get messages(): number {
    return this.#messages;
  }

  /** How many ranges it has; 0 once it is empty. */
  get size(): number {
    return this.#ranges.size;
  }

  /** What its frames would take as messages, which limits how far the decoder goes ahead. */
  get weight(): number {
    return this.#weight;
  }

  push(frame: Frame): void {
    const consumers = this.#inbox.dispatcher.size;
    const { chunk, at, size, position } = frame;
    const last = this.#last;
    this.#count(frame, 1, consumers);
    if (last?.end === at && last.chunk === chunk && last.consumers === consumers && last.copy === undefined) {
      last.end += size;
      return;
    }
    const copy = at < 0 ? { ...frame } : undefined;
    const charged = copy === undefined ? OVERHEAD : 2 * OVERHEAD + sizeOfFields(copy);
    this.#last = { chunk, at, end: at + size, position, consumers, copy, charged };
    this.#ranges.push(this.#last);
    this.#inbox.charge(charged + chunk.retain());
  }

  /** Moves the cursor to the oldest frame. */
  shift(frame: Frame): void {
    const range = this.#ranges.first as FrameRange;
    const { dispatcher } = this.#inbox;
    if (range.copy !== undefined) Object.assign(frame, range.copy);
    else decodeAt(this.#wire, frame, range.chunk, range.at, dispatcher.maxDecodedObjects);
    frame.position = range.position;
    // It is counted again as it starts, perhaps for a consumer that has come since.
    this.#count(range.consumers === dispatcher.size ? frame : { ...frame }, -1, range.consumers);
    if (!frame.isControl) range.position++;
    range.at += frame.size;
    if (range.at < range.end) return;
    this.#ranges.shift();
    this.#inbox.discharge(range.charged + range.chunk.release());
  }

  #count(frame: Frame, change: 1 | -1, consumers: number): void {
    if (!frame.isControl) {
      this.#inbox.dispatcher.route(frame, consumers).countReceived(change, frame.end - frame.start);
      this.#messages += change;
    }
    this.#weight += change * (frame.end - frame.start + OVERHEAD);
  }
}
