import { allowManyListeners } from '#platform';
import { checkCount, checkKeys, TagwireError } from '../errors.js';
import { LinkedList } from './linked-list.js';
import { type WaitOptions, wait } from './wait.js';

export interface TaskGroupOptions {
  /** How many tasks may run at once; by default, any number. */
  limit?: number;
  /** Cancels the group. */
  signal?: AbortSignal;
}

/** Tasks that end together, like Go's errgroup: the first to throw cancels the rest, and `wait` reports its error. */
export class TaskGroup {
  readonly #limit: number;
  readonly #controller = new AbortController();
  /** `AbortSignal.any` holds its sources weakly, and a timeout that has been collected never fires. */
  readonly #sources: AbortSignal[];
  readonly #onAbort = (): void => this.#advance();
  readonly #starters = new LinkedList<() => void>();
  readonly #waiters = new LinkedList<() => void>();
  #size = 0;
  #failure: { error: unknown } | undefined;
  /** Aborts when a task throws or the group is cancelled. Each task gets it. */
  readonly signal: AbortSignal;

  constructor(options: TaskGroupOptions = {}) {
    checkKeys(options, ['limit', 'signal'], 'TaskGroup');
    this.#limit = checkCount(options.limit ?? Infinity, 'limit', 1);
    const own = this.#controller.signal;
    this.#sources = options.signal ? [own, options.signal] : [];
    this.signal = options.signal ? AbortSignal.any(this.#sources) : own;
    allowManyListeners(this.signal);
  }

  /** How many tasks are running. */
  get size(): number {
    return this.#size;
  }

  /** Resolves `true` once the task has started, which at the limit takes a while, or `false` if it was cancelled first. */
  async spawn(task: (signal: AbortSignal) => unknown, { signal }: WaitOptions = {}): Promise<boolean> {
    if (typeof task !== 'function') {
      throw new TagwireError('bad_option', 'spawn takes a function: spawn(() => work()), not spawn(work())');
    }
    signal?.throwIfAborted();
    if (this.#size < this.#limit || this.signal.aborted) return this.#start(task);
    return wait<boolean>(signal, (resolve) => {
      const node = this.#starters.push(() => resolve(this.#start(task)));
      return () => this.#starters.remove(node);
    });
  }

  /**
   * Waits until no task is running, then throws the first error, which appears nowhere else. A task that throws the
   * cancellation has not failed, so check `signal.aborted` to tell a cancelled job from a finished one.
   */
  async wait({ signal }: WaitOptions = {}): Promise<void> {
    signal?.throwIfAborted();
    if (this.#size > 0) {
      await wait<void>(signal, (resolve) => {
        const node = this.#waiters.push(resolve);
        return () => this.#waiters.remove(node);
      });
    }
    if (this.#failure) throw this.#failure.error;
  }

  /** Aborts the running tasks' signal, and starts no more. */
  cancel(reason?: unknown): void {
    this.#controller.abort(reason);
  }

  #start(task: (signal: AbortSignal) => unknown): boolean {
    if (this.signal.aborted) return false;
    // Only while tasks run, because a listener keeps the group in memory for as long as its signal could abort.
    if (this.#size++ === 0) this.signal.addEventListener('abort', this.#onAbort);
    void this.#run(task);
    return true;
  }

  async #run(task: (signal: AbortSignal) => unknown): Promise<void> {
    try {
      // A later microtask, so that the task cannot abort its own `spawn`, nor a throw recurse through the line.
      await Promise.resolve(this.signal).then(task);
    } catch (error) {
      const { aborted, reason } = this.signal;
      if (!(aborted && (error === reason || (error as Error | undefined)?.cause === reason))) {
        this.#failure ??= { error };
        this.#controller.abort(error);
      }
    }
    if (--this.#size === 0) this.signal.removeEventListener('abort', this.#onAbort);
    this.#advance();
  }

  #advance(): void {
    while (this.#starters.size > 0 && (this.#size < this.#limit || this.signal.aborted)) this.#starters.shift()?.();
    while (this.#waiters.size > 0 && this.#size === 0) this.#waiters.shift()?.();
  }
}
