import { clock } from '#platform';
import type { ListNode } from '../channel/linked-list.js';
import { peerError, type TagwireError } from '../errors.js';
import { DeadlineList, type Timed } from './deadlines.js';
import type { Delivery } from './delivery.js';

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

type Work = Delivery | Delivery[];
/** `value` is what the promise resolved or rejected with. */
type OnSettled<W> = (work: W, value: unknown, hasFailed: boolean) => void;

/** How many finished tasks a type keeps for its next promises. */
const MOST_SPARE = 256;

/** Awaits one handler's promise at a time. It is used again, since making its callbacks costs as much as a message. */
export class Task<W extends Work = Work> implements Timed {
  readonly #tasks: RunningTasks<W>;
  #work: W | undefined = undefined;
  #startedAt: number | undefined = undefined;
  #deadline: ListNode<Timed> | undefined = undefined;
  readonly #onResolved = (value: unknown): void => this.#settle(value, false);
  readonly #onRejected = (thrown: unknown): void => this.#settle(thrown, true);

  constructor(tasks: RunningTasks<W>) {
    this.#tasks = tasks;
  }

  get isRunning(): boolean {
    return this.#work !== undefined;
  }

  /** Its message, or its batch. The first one's signal is the handler's. */
  get work(): W {
    return this.#work as W;
  }

  /** Without a timeout, it is the time of the first look, since reading the clock for each task would cost too much. */
  get startedAt(): number {
    this.#startedAt ??= clock.now();
    return this.#startedAt;
  }

  start(work: W, promise: Promise<unknown>, deadlines: DeadlineList<Timed> | undefined): void {
    promise.then(this.#onResolved, this.#onRejected);
    this.#work = work;
    this.#startedAt = deadlines === undefined ? undefined : clock.now();
    this.#deadline = deadlines?.add(this);
  }

  #settle(value: unknown, hasFailed: boolean): void {
    const work = this.#work as W;
    this.#work = undefined;
    this.#deadline?.list?.remove(this.#deadline);
    this.#tasks.finish(this, work, value, hasFailed);
  }

  expire(): void {
    this.giveUp(peerError('timeout', `the handler took longer than timeoutMs, ${this.#tasks.timeoutMs} ms`));
  }

  /** Fails its messages and aborts its signal. It stays busy until its promise settles. */
  giveUp(error: TagwireError): void {
    const deliveries = [this.work].flat() as Delivery[];
    this.#deadline?.list?.remove(this.#deadline);
    for (const delivery of deliveries) {
      if (error.code === 'timeout') delivery.inbox.fail(delivery, error, error.code);
      else delivery.inbox.cancel(delivery, error);
    }
    deliveries[0].abort(error);
  }
}

/** One type's unsettled handlers. */
export class RunningTasks<W extends Work> {
  readonly timeoutMs: number;
  readonly #onSettled: OnSettled<W>;
  /** Its timer outlasts the tasks, so that quick handlers do not set one each. */
  readonly #deadlines: DeadlineList<Timed> | undefined;
  readonly #all = new Set<Task<W>>();
  readonly #spare: Task<W>[] = [];

  constructor(timeoutMs: number, onSettled: OnSettled<W>) {
    this.timeoutMs = timeoutMs;
    this.#onSettled = onSettled;
    this.#deadlines = timeoutMs < Infinity ? new DeadlineList(timeoutMs) : undefined;
  }

  add(work: W, promise: Promise<unknown>): void {
    (this.#spare.pop() ?? this.#create()).start(work, promise, this.#deadlines);
  }

  #create(): Task<W> {
    const task = new Task(this);
    this.#all.add(task);
    return task;
  }

  finish(task: Task<W>, work: W, value: unknown, hasFailed: boolean): void {
    if (this.#spare.length < MOST_SPARE) this.#spare.push(task);
    else this.#all.delete(task);
    this.#onSettled(work, value, hasFailed);
  }

  /** The oldest first. One with no timeout gets its start time from this. */
  list(): Task[] {
    const running = [...this.#all].filter((task) => task.isRunning && task.startedAt >= 0);
    return running.sort((a, b) => a.startedAt - b.startedAt) as unknown as Task[];
  }

  interrupt(error: TagwireError): void {
    for (const task of this.list()) task.giveUp(error);
  }

  close(): void {
    this.#deadlines?.stopTimer();
  }
}
