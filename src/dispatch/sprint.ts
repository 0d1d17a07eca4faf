// The short way from a chunk to its consumers. The long way takes a frame through the reader, the link, the inbox and
// the consumer, and each asks its own questions. Here they are asked once for a row of one type's messages, and the
// rest is in one loop, since V8 inlines only so deep. Booleans are compared with `===`, since V8 tests any other
// condition against every kind of falsy value.
import type { Place } from '../channel/line.js';
import type { Chunk } from '../codec/read.js';
import type { Header, Layout } from '../framing/layout.js';
import type { FrameReader } from '../framing/reader.js';
import { Batcher } from './batcher.js';
import type { Consumer } from './consumer.js';
import { Delivery, HANDLED, HAS_TURN, OPENED } from './delivery.js';
import type { Inbox } from './inbox.js';
import type { Task } from './running.js';
import { TaskPool } from './task-pool.js';
import { refuel } from './work-budget.js';

// V8 folds a constant of this module, and loads an imported one each time.
const STARTING = HAS_TURN;
const FINISHED = OPENED | HANDLED;

/** Frames that hold a message each, with nothing around it. */
export interface Track {
  readonly layout: Layout;
  /** The type of every frame, where the layout has none. */
  readonly key: string | undefined;
}

/**
 * Takes whole frames from a reader's chunk, up to the first that needs the long way. A handler ends it by anything
 * that makes the inbox `watched`, as a hold and a close do.
 *
 * An async handler often needs only a few promise callbacks. So a sprint *parks* on its promise, and goes on when that
 * settles. Its owner must `stop` it before it touches the reader, and at the latest once those callbacks have all run.
 */
export class Sprint {
  /** While it takes frames of its own accord, after a promise has settled. */
  resumed = false;

  readonly #inbox: Inbox;
  readonly #reader: FrameReader;
  readonly #chunk: Chunk;
  readonly #track: Track;
  #stopped = false;
  /** The message that it is parked on, and its type id. */
  #awaited: Delivery | undefined = undefined;
  #id = 0;
  /** Without a timeout, that message is listed as running only once the sprint is stopped. */
  #place: Place<Task> | undefined = undefined;
  #onResolved: ((result: unknown) => void) | undefined = undefined;
  #onRejected: ((thrown: unknown) => void) | undefined = undefined;

  constructor(inbox: Inbox, reader: FrameReader, chunk: Chunk, track: Track) {
    this.#inbox = inbox;
    this.#reader = reader;
    this.#chunk = chunk;
    this.#track = track;
    // Its owner sets this again, as needed, when it has taken the frames that it can.
    inbox.watched = false;
  }

  /**
   * `true` means that it has parked, or that the next frame has only to wait its turn. While `pool` is set, the row
   * holds one of its tasks, the connection's turn and one count in `pending`, and passes them from message to message.
   */
  run(pool?: TaskPool): boolean {
    const inbox = this.#inbox;
    const reader = this.#reader;
    const chunk = this.#chunk;
    const { layout, key } = this.#track;
    const { dispatcher } = inbox;
    const { guard, maxDecodedObjects } = dispatcher;
    const { view } = chunk;
    const last = chunk.bytes.length;
    const header = createHeader();
    let id = this.#id;
    for (let end = reader.position; layout.readView(view, end, last, header) === true; ) {
      const start = end + header.headerSize;
      const size = header.payloadSize;
      if (size > last - start || size > reader.maxFrameBytes || (--inbox.fuel < 0 && !refuel(inbox))) break;
      end = start + size;

      if (pool === undefined || header.id !== id) {
        if (pool !== undefined && endRow(inbox, pool) === false) return false;
        id = header.id;
        const consumer = dispatcher.find(key ?? id);
        if (consumer === undefined) return false;
        if (inbox.mustWait(consumer) === true) {
          inbox.watched = true;
          return true;
        }
        pool = startRow(inbox, consumer);
        if (pool === undefined) {
          reader.position = end;
          inbox.offer(new Delivery(inbox, consumer, chunk, start, end, header.header, undefined));
          if (consumer instanceof Batcher) end = this.#fill(consumer, id);
          if (inbox.watched === true || !(inbox.isLight || inbox.hasRoom(false))) return inbox.holds > 0;
          continue;
        }
      }

      // A call that the wrapper wants to see goes the long way, so that the others pay nothing for it.
      if (pool.wrapper !== undefined) {
        if (pool.wrapper.skip <= 0) break;
        pool.wrapper.skip--;
      }
      reader.position = end;
      const delivery = new Delivery(inbox, pool, chunk, start, end, header.header, undefined);
      // As a result, `null` sends no reply and is never taken for success.
      let result: unknown = null;
      delivery.state = STARTING;
      if ((guard === undefined || pool.passGuard(delivery)) && pool.decode(delivery, maxDecodedObjects) === true) {
        try {
          result = pool.unwrapped(delivery.message, inbox.connection, delivery);
          if (result !== undefined && result instanceof Promise && this.#stopped === false) {
            this.#park(pool, delivery, result, id);
            return true;
          }
        } catch (thrown) {
          inbox.fail(delivery, thrown);
          result = null;
        }
      }
      if (result === undefined && inbox.watched === false) {
        delivery.state = FINISHED;
        pool.handled++;
        continue;
      }
      pool.takeResult(delivery, result);
      pool = undefined;
      if (inbox.watched === true) return inbox.holds > 0;
    }
    if (pool !== undefined) endRow(inbox, pool);
    return false;
  }

  /** Adds the rest of a row to a batcher's channel, while that needs nothing but decoding. Returns where it got to. */
  #fill(batcher: Batcher, id: number): number {
    const inbox = this.#inbox;
    const reader = this.#reader;
    const chunk = this.#chunk;
    const { layout } = this.#track;
    const { budget, maxDecodedObjects } = inbox.dispatcher;
    const { view } = chunk;
    const last = chunk.bytes.length;
    const header = createHeader();
    const most = inbox.turns > 0 ? batcher.quietDepth : 0;
    let end = reader.position;
    while (batcher.depth < most && inbox.watched === false && budget.hasRoom === true) {
      if (layout.readView(view, end, last, header) === false || header.id !== id) break;
      const start = end + header.headerSize;
      const size = header.payloadSize;
      if (size > last - start || size > reader.maxFrameBytes || (--inbox.fuel < 0 && !refuel(inbox))) break;
      reader.position = end = start + size;
      const delivery = new Delivery(inbox, batcher, chunk, start, end, header.header, undefined);
      inbox.addPending();
      if (batcher.decode(delivery, maxDecodedObjects) === false) {
        inbox.release(delivery);
        break;
      }
      delivery.state |= STARTING;
      inbox.turns++;
      batcher.add(delivery);
    }
    return end;
  }

  stop(): void {
    this.#stopped = true;
    const delivery = this.#awaited;
    if (delivery === undefined) return;
    this.#inbox.charge(delivery);
    this.#place ??= (delivery.consumer as TaskPool).running.add(delivery);
  }

  #park(pool: TaskPool, delivery: Delivery, promise: Promise<unknown>, id: number): void {
    if (this.#onResolved === undefined) this.#makeCallbacks();
    Promise.resolve(promise).then(this.#onResolved, this.#onRejected);
    this.#awaited = delivery;
    this.#id = id;
    if (pool.settings.timeoutMs < Infinity) this.#place = pool.running.add(delivery);
  }

  #makeCallbacks(): void {
    this.#onResolved = (result) => this.#resume(result);
    this.#onRejected = (thrown) => {
      this.#inbox.fail(this.#awaited as Delivery, thrown);
      this.#resume(null);
    };
  }

  #resume(result: unknown): void {
    const inbox = this.#inbox;
    const delivery = this.#awaited as Delivery;
    const pool = delivery.consumer as TaskPool;
    const isUndisturbed = this.#stopped === false && inbox.watched === false && pool.isWanted === false;
    const rowGoesOn = result === undefined && isUndisturbed;
    if (this.#place !== undefined) pool.running.delete(this.#place);
    this.#awaited = this.#place = undefined;
    if (rowGoesOn) {
      delivery.state = FINISHED;
      pool.handled++;
    } else {
      pool.conclude(delivery, result);
      if (this.#stopped || inbox.watched) return;
    }
    this.resumed = true;
    const isWaiting = this.run(rowGoesOn ? pool : undefined);
    this.resumed = false;
    if (isWaiting === false) inbox.wake();
  }
}

function createHeader(): Header {
  return { headerSize: 0, payloadSize: 0, id: 0, header: undefined };
}

/** Takes a task and the turn, if the consumer has tasks and an ordered message would start at once. */
function startRow(inbox: Inbox, consumer: Consumer): TaskPool | undefined {
  if (!(consumer instanceof TaskPool && consumer.tryTakeTask() === true)) return undefined;
  inbox.turnOwner = consumer;
  inbox.turns++;
  inbox.addPending();
  return consumer;
}

/** Gives them back. `false` means that the sprint must end: whatever took the task may have closed this connection. */
function endRow(inbox: Inbox, pool: TaskPool): boolean {
  inbox.turns--;
  inbox.pending--;
  inbox.period.pending--;
  pool.freeTask();
  return inbox.watched === false;
}
