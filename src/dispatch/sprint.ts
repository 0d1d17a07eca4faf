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
const STARTED = OPENED | HAS_TURN;
const FINISHED = OPENED | HANDLED;

/** Frames that hold a message each, with nothing around it. */
export interface Track {
  readonly layout: Layout;
  /** The type of every frame, where the layout has none. */
  readonly key: string | undefined;
}

/**
 * Takes whole frames from a reader's chunk, up to the first that needs the long way. A handler ends it by anything
 * that holds the inbox or makes it `watched`.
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
  #task: Place<Task> | undefined = undefined;
  #onResolved: ((result: unknown) => void) | undefined = undefined;
  #onRejected: ((thrown: unknown) => void) | undefined = undefined;

  constructor(inbox: Inbox, reader: FrameReader, chunk: Chunk, track: Track) {
    this.#inbox = inbox;
    this.#reader = reader;
    this.#chunk = chunk;
    this.#track = track;
    inbox.watched = false;
  }

  /** `true` means that it has parked, or that the next frame has only to wait its turn. */
  run(): boolean {
    const inbox = this.#inbox;
    const reader = this.#reader;
    const chunk = this.#chunk;
    const { layout, key } = this.#track;
    const { dispatcher } = inbox;
    const { view } = chunk;
    const last = chunk.bytes.length;
    const sole = key === undefined ? undefined : dispatcher.find(key);
    const header: Header = { headerSize: 0, payloadSize: 0, id: 0, header: undefined };
    for (let end = reader.position; layout.readView(view, end, last, header) === true; ) {
      const start = end + header.headerSize;
      const size = header.payloadSize;
      const consumer = key === undefined ? dispatcher.find(header.id) : sole;
      if (consumer === undefined || size > last - start || size > reader.maxFrameBytes) break;
      if (
        inbox.waiting + inbox.holds + inbox.turns !== 0 &&
        (inbox.waiting + inbox.holds !== 0 || !inbox.joinsRun(consumer))
      ) {
        inbox.watched = true;
        return true;
      }
      if (--inbox.fuel < 0 && !refuel(inbox)) break;
      reader.position = end = start + size;

      const delivery = new Delivery(inbox, consumer, chunk, start, end, header.header, undefined);
      if (!(consumer instanceof TaskPool && consumer.isIdle === true && dispatcher.tap === undefined)) {
        if (consumer.offer(delivery) === false) inbox.postpone(delivery);
        if (!(inbox.isLight || inbox.hasRoom(false))) break;
      } else if (
        (dispatcher.guard === undefined || consumer.passGuard(delivery)) &&
        consumer.decode(delivery) === true
      ) {
        let result: unknown;
        delivery.state = STARTED;
        inbox.turns++;
        inbox.turnOwner = consumer;
        consumer.free--;
        try {
          result = consumer.handler(delivery.message, inbox.connection, delivery);
          if (result !== undefined && end < last && result instanceof Promise && this.#stopped === false) {
            this.#park(delivery, result);
            return true;
          }
        } catch (thrown) {
          inbox.fail(delivery, thrown);
          result = null;
        }
        if (result === undefined && tryFinish(inbox, consumer, delivery) === true) continue;
        consumer.takeResult(delivery, result);
      }
      if (inbox.watched === true || inbox.aborted !== undefined) break;
    }
    return false;
  }

  stop(): void {
    this.#stopped = true;
    const delivery = this.#awaited;
    if (delivery !== undefined) this.#task ??= (delivery.consumer as TaskPool).outlast(delivery);
  }

  #park(delivery: Delivery, promise: Promise<unknown>): void {
    if (this.#onResolved === undefined) this.#makeCallbacks();
    Promise.resolve(promise).then(this.#onResolved, this.#onRejected);
    this.#awaited = delivery;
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
    this.#awaited = undefined;
    if (this.#task !== undefined) pool.running.delete(this.#task);
    if (result !== undefined || this.#stopped === true || tryFinish(inbox, pool, delivery) === false) {
      pool.conclude(delivery, result);
      if (this.#stopped || inbox.watched) return;
    }
    this.running = true;
    const hasParked = this.run();
    this.running = false;
    if (hasParked === false) inbox.wake();
  }
}

/** Settles and releases a handled message, if nothing has come to wait on it. */
function tryFinish(inbox: Inbox, pool: TaskPool, delivery: Delivery): boolean {
  if (inbox.holds + pool.depth + pool.waiting !== 0 || inbox.watched === true) return false;
  delivery.state = FINISHED;
  delivery.period.pending--;
  pool.handled++;
  pool.free++;
  inbox.pending--;
  inbox.turns--;
  return true;
}
