import { clock } from '#platform';
import type { Place } from '../channel/line.js';
import { peerError, type TagwireError } from '../errors.js';
import { DeadlineList, type Timed } from './deadlines.js';
import type { Delivery } from './delivery.js';

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** A handler that has returned a promise, until that settles. */
export class Task implements Timed {
  /** Its message, or its batch. The first one's signal is the handler's. */
  readonly work: Delivery | Delivery[];
  readonly #tasks: RunningTasks;
  #startedAt: number | undefined;

  constructor(tasks: RunningTasks, work: Delivery | Delivery[]) {
    this.work = work;
    this.#tasks = tasks;
    this.#startedAt = tasks.timeoutMs < Infinity ? clock.now() : undefined;
  }

  /** Without a timeout, it is the time of the first look, since reading the clock for each task would cost too much. */
  get startedAt(): number {
    this.#startedAt ??= clock.now();
    return this.#startedAt;
  }

  expire(): void {
    const tasks = this.#tasks;
    tasks.giveUp(this, peerError('timeout', `the handler took longer than timeoutMs, ${tasks.timeoutMs} ms`));
  }
}

/** One type's unsettled handlers. */
export class RunningTasks {
  readonly timeoutMs: number;
  /** Its timer outlasts the tasks, so that quick handlers do not set one each. */
  readonly #inTime: DeadlineList<Task>;
  readonly #overdue = new Set<Task>();

  constructor(timeoutMs: number) {
    this.timeoutMs = timeoutMs;
    this.#inTime = new DeadlineList(timeoutMs);
  }

  add(work: Task['work']): Place<Task> {
    return this.#inTime.add(new Task(this, work));
  }

  delete(place: Place<Task>): void {
    if (place.line === undefined) this.#overdue.delete(place.value);
    else this.#inTime.leave(place);
  }

  /** The oldest first. */
  list(): Task[] {
    const tasks = [...this.#overdue, ...this.#inTime.toArray()];
    // A task with no timeout gets its start time from being looked at.
    return tasks.filter(({ startedAt }) => startedAt >= 0);
  }

  interrupt(error: TagwireError): void {
    while (this.#inTime.size > 0) this.giveUp(this.#inTime.shift() as Task, error);
  }

  close(): void {
    this.#inTime.stopTimer();
  }

  /** Fails a task's messages and aborts its signal. It keeps its place until its promise settles. */
  giveUp(task: Task, error: TagwireError): void {
    this.#overdue.add(task);
    const deliveries = [task.work].flat();
    for (const delivery of deliveries) {
      if (error.code === 'timeout') delivery.inbox.fail(delivery, error, error.code);
      else delivery.inbox.cancel(delivery, error);
    }
    deliveries[0].abort(error);
  }
}
