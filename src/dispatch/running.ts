import { Line, type Place } from '../channel/line.js';
import { peerError, type TagwireError } from '../errors.js';
import type { Delivery } from './delivery.js';

/** A handler that has returned a promise. */
export interface Task {
  /** Its message, or its batch. The first one's signal is the handler's. */
  readonly work: Delivery | Delivery[];
  /** From `performance.now()`. Without a timeout, it is the time of the first look, since a look costs too much here. */
  startedAt: number | undefined;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** One type's unsettled handlers. They share a timeout, so the oldest is due first and one timer serves them all. */
export class Running {
  readonly #timeoutMs: number;
  readonly #inTime = new Line<Task>();
  readonly #overdue = new Map<Place<Task>, Task>();
  #timer: NodeJS.Timeout | undefined = undefined;

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  add(work: Task['work']): Place<Task> {
    if (this.#timeoutMs === Infinity) return this.#inTime.join({ work, startedAt: undefined });
    this.#timer ??= setTimeout(() => this.#expire(), this.#timeoutMs);
    return this.#inTime.join({ work, startedAt: performance.now() });
  }

  delete(place: Place<Task>): void {
    if (place.line === undefined) this.#overdue.delete(place);
    else this.#inTime.leave(place);
  }

  /** The oldest first. */
  list(): Task[] {
    const tasks = [...this.#overdue.values(), ...this.#inTime.toArray()];
    for (const task of tasks) task.startedAt ??= performance.now();
    return tasks;
  }

  interrupt(error: TagwireError): void {
    while (this.#inTime.first !== undefined) this.#giveUp(this.#inTime.first, error);
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  #expire(): void {
    for (let first = this.#inTime.first; first !== undefined; first = this.#inTime.first) {
      const left = (first.value.startedAt as number) + this.#timeoutMs - performance.now();
      if (left > 0) {
        this.#timer = setTimeout(() => this.#expire(), Math.ceil(left));
        return;
      }
      this.#giveUp(first, peerError('timeout', `the handler took longer than timeoutMs, ${this.#timeoutMs} ms`));
    }
    this.#timer = undefined;
  }

  #giveUp(place: Place<Task>, error: TagwireError): void {
    this.#inTime.leave(place);
    this.#overdue.set(place, place.value);
    const deliveries = [place.value.work].flat();
    for (const delivery of deliveries) {
      if (error.code !== 'timeout') delivery.inbox.stopConfirming();
      delivery.inbox.fail(delivery, error, error.code);
    }
    deliveries[0].controller ??= new AbortController();
    deliveries[0].controller.abort(error);
  }
}
