import { Line, type Place } from '../channel/line.js';
import { checkMs, TagwireError } from '../errors.js';

export interface PendingOptions {
  timeoutMs?: number | undefined;
  signal?: AbortSignal | undefined;
}

// One timer serves every deadline. While answers come in time it fires once a timeout, and not once a request.
const timed = new Line<Pending>();
let timer: NodeJS.Timeout | undefined;
let timerDue = Infinity;
/** Each firing looks at every request, so firings are at least this far apart. */
const LEAST_GAP_MS = 5;

function wakeBy(due: number): void {
  if (due < timerDue) {
    clearTimeout(timer);
    timerDue = due;
    timer = setTimeout(expire, Math.max(LEAST_GAP_MS, Math.ceil(due - performance.now())));
  } else if (timed.size === 1) timer?.ref();
}

function expire(): void {
  timerDue = Infinity;
  const now = performance.now();
  let next = Infinity;
  for (const pending of timed.toArray()) {
    if (pending.due > now) next = Math.min(next, pending.due);
    else pending.giveUp(new TagwireError('timeout', `no answer to ${pending.what} within ${pending.timeoutMs} ms`));
  }
  wakeBy(next);
}

/** An answer that someone waits for, with a deadline and a signal. The first outcome counts. */
export class Pending<T = unknown> {
  readonly promise: Promise<T>;
  readonly what: string;
  readonly timeoutMs: number;
  readonly due: number;
  settled = false;
  /** Called when the caller stops waiting, though an answer may still come. */
  onGiveUp: ((error: unknown) => void) | undefined = undefined;

  #resolve!: (value: T) => void;
  #reject!: (error: unknown) => void;
  readonly #place: Place<Pending> | undefined;
  readonly #unlisten: (() => void) | undefined;

  constructor(what: string, { timeoutMs, signal }: PendingOptions, usualMs: number) {
    signal?.throwIfAborted();
    this.what = what;
    this.timeoutMs = timeoutMs === undefined ? usualMs : checkMs(timeoutMs, 'timeoutMs', 1);
    this.due = performance.now() + this.timeoutMs;
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.#place = this.due < Infinity ? timed.join(this as Pending) : undefined;
    if (this.#place) wakeBy(this.due);
    if (signal === undefined) return;
    const abort = (): void => this.giveUp(signal.reason);
    signal.addEventListener('abort', abort);
    this.#unlisten = () => signal.removeEventListener('abort', abort);
  }

  resolve(value: T): void {
    this.#settle();
    this.#resolve(value);
  }

  reject(error: unknown): void {
    this.#settle();
    this.#reject(error);
  }

  giveUp(error: unknown): void {
    if (this.settled) return;
    this.reject(error);
    this.onGiveUp?.(error);
  }

  #settle(): void {
    this.settled = true;
    this.#unlisten?.();
    if (this.#place) timed.leave(this.#place);
    if (timed.size === 0) timer?.unref();
  }
}
