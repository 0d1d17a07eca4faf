// The short way from a chunk to its handlers. The long way takes a frame through the reader, the link, the inbox and the
// consumer, and each of them asks its own questions. Here they are asked in one loop, since V8 inlines only so deep.
// Booleans are compared with `===`, since V8 tests any other condition against every kind of falsy value.
import type { Place } from '../channel/line.js';
import type { Chunk } from '../codec/read.js';
import type { Header, Layout } from '../framing/layout.js';
import type { FrameReader } from '../framing/reader.js';
import { Delivery, HANDLED, HAS_TURN, OPENED } from './delivery.js';
import type { Inbox } from './inbox.js';
import type { Task } from './running.js';
import { TaskPool } from './task-pool.js';
import { refuel } from './work-budget.js';

// V8 folds a constant of this module, and loads an imported one each time.
const TURN = HAS_TURN;
const FINISHED = OPENED | HANDLED;

/** Frames that hold a message each, with nothing around it. */
export interface Track {
  readonly layout: Layout;
  /** The type of every frame, where the layout has none. */
  readonly key: string | undefined;
}

/**
 * Takes whole frames from a reader's chunk, up to the first that needs the long way. A handler ends it by anything
 * that makes the inbox `watched`, as a hold, a request and a close all do.
 *
 * An async handler often needs only a few promise callbacks. So a sprint *parks* on its promise, and goes on when that
 * settles. Its owner must `stop` it before it touches the reader, and at the latest once those callbacks have all run.
 */
export class Sprint {
  /** While it takes frames. */
  running = false;

  readonly #inbox: Inbox;
  readonly #reader: FrameReader;
  readonly #chunk: Chunk;
  readonly #track: Track;
  #stopped = false;
  /** The message that it is parked on. Only once it is stopped does that count as a task, which can time out. */
  #awaited: Delivery | undefined = undefined;
  #id = 0;
  #place: Place<Task> | undefined = undefined;
  #onResolved: ((result: unknown) => void) | undefined = undefined;
  #onRejected: ((thrown: unknown) => void) | undefined = undefined;

  constructor(inbox: Inbox, reader: FrameReader, chunk: Chunk, track: Track) {
    this.#inbox = inbox;
    this.#reader = reader;
    this.#chunk = chunk;
    this.#track = track;
    inbox.watched = false;
  }

  /**
   * `true` means that it has parked, or that the next frame has only to wait its turn. A row of one type's messages
   * shares a `task`: it takes that, the connection's turn and a count in `pending` once, and passes them along.
   */
  run(task?: TaskPool): boolean {
    const inbox = this.#inbox;
    const reader = this.#reader;
    const chunk = this.#chunk;
    const { layout, key } = this.#track;
    const { dispatcher } = inbox;
    const { guard, maxDecodedObjects } = dispatcher;
    const { view } = chunk;
    const last = chunk.bytes.length;
    const sole = key === undefined ? undefined : dispatcher.find(key);
    const header: Header = { headerSize: 0, payloadSize: 0, id: 0, header: undefined };
    let id = this.#id;
    for (let end = reader.position; layout.readView(view, end, last, header) === true; ) {
      const start = end + header.headerSize;
      const size = header.payloadSize;
      if (size > last - start || size > reader.maxFrameBytes || (--inbox.fuel < 0 && !refuel(inbox))) break;
      end = start + size;

      if (task === undefined || header.id !== id) {
        if (task !== undefined && endRow(inbox, task) === false) return false;
        task = undefined;
        id = header.id;
        const consumer = key === undefined ? dispatcher.find(id) : sole;
        if (consumer === undefined) return false;
        if (inbox.mustWait(consumer) === true) {
          inbox.watched = true;
          return true;
        }
        if (!(consumer instanceof TaskPool && startRow(inbox, consumer) === true)) {
          reader.position = end;
          inbox.offer(new Delivery(inbox, consumer, chunk, start, end, header.header, undefined));
          if (inbox.watched === true || !(inbox.isLight || inbox.hasRoom(false))) return inbox.holds > 0;
          continue;
        }
        task = consumer;
      }

      reader.position = end;
      const delivery = new Delivery(inbox, task, chunk, start, end, header.header, undefined);
      let result: unknown = null;
      delivery.state = TURN;
      if ((guard === undefined || task.passGuard(delivery)) && task.decode(delivery, maxDecodedObjects) === true) {
        try {
          result = task.handler(delivery.message, inbox.connection, delivery);
          if (result !== undefined && end < last && result instanceof Promise && this.#stopped === false) {
            this.#park(delivery, result, id);
            return true;
          }
        } catch (thrown) {
          inbox.fail(delivery, thrown);
          result = null;
        }
      }
      if (result === undefined && inbox.watched === false) {
        delivery.state = FINISHED;
        task.handled++;
        continue;
      }
      task.takeResult(delivery, result);
      task = undefined;
      if (inbox.watched === true) return inbox.holds > 0;
    }
    if (task !== undefined) endRow(inbox, task);
    return false;
  }

  stop(): void {
    this.#stopped = true;
    const delivery = this.#awaited;
    if (delivery !== undefined) this.#place ??= (delivery.consumer as TaskPool).outlast(delivery);
  }

  #park(delivery: Delivery, promise: Promise<unknown>, id: number): void {
    if (this.#onResolved === undefined) this.#makeCallbacks();
    Promise.resolve(promise).then(this.#onResolved, this.#onRejected);
    this.#awaited = delivery;
    this.#id = id;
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
    const keepsTask =
      result === undefined && this.#stopped === false && inbox.watched === false && pool.isWanted === false;
    this.#awaited = undefined;
    if (keepsTask) {
      delivery.state = FINISHED;
      pool.handled++;
    } else {
      if (this.#place !== undefined) pool.running.delete(this.#place);
      pool.conclude(delivery, result);
      if (this.#stopped || inbox.watched) return;
    }
    this.running = true;
    const hasParked = this.run(keepsTask ? pool : undefined);
    this.running = false;
    if (hasParked === false) inbox.wake();
  }
}

/** Takes a task and the turn, if an ordered message would start at once. */
function startRow(inbox: Inbox, pool: TaskPool): boolean {
  if (pool.tryTakeTask() === false) return false;
  inbox.turnOwner = pool;
  inbox.turns++;
  inbox.pending++;
  inbox.period.pending++;
  return true;
}

/** Gives them back. `false` means that the sprint must end: whatever took the task may have closed this connection. */
function endRow(inbox: Inbox, pool: TaskPool): boolean {
  inbox.turns--;
  inbox.pending--;
  inbox.period.pending--;
  pool.freeTask();
  return inbox.watched === false;
}
