import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { BatchOptions } from '../dispatch/handler.js';
import { settingsOf } from '../dispatch/settings.js';
import { checkHooks, checkKeys, checkMs, peerError, TagwireError, toError } from '../errors.js';
import { Log } from '../platform/log.js';
import { infoOf, type MessageType, type Untyped } from '../schema/message-type.js';
import { Attempts } from './attempts.js';
import { Bus } from './bus.js';
import { Crew } from './crew.js';
import { replayDeadLetters } from './dead-letters.js';
import { JobRunner, type Plan } from './job-runner.js';
import { checkOptions, type WorkerOptions } from './options.js';
import { Partition } from './partition.js';
import { Publisher } from './publisher.js';
import { Pushes } from './pushes.js';
import { Streams } from './streams.js';
import type { Worker } from './types.js';

class NatsWorker extends Pushes implements Worker {
  readonly #bus: Bus;
  readonly #streams: Streams;
  readonly #replays: Publisher;
  readonly #attempts: Attempts;
  readonly #runner: JobRunner;
  #partitions: Partition[] = [];
  #crew: Crew | undefined = undefined;
  #start: Promise<void> | undefined = undefined;
  #shutdown: Promise<{ abandoned: number }> | undefined = undefined;

  constructor(bus: Bus, streams: Streams, options: WorkerOptions) {
    super(bus);
    const { maxAttempts = 5, retryDelayMs = 1000 } = options;
    this.#bus = bus;
    this.#streams = streams;
    this.#replays = new Publisher(bus, () => streams.main());
    this.#attempts = new Attempts(bus, maxAttempts, retryDelayMs);
    this.#runner = new JobRunner(bus, this, streams, options, maxAttempts);
  }

  static dispatcherOf(worker: Worker): Dispatcher {
    return (worker as NatsWorker).#runner.dispatcher;
  }

  handle(type: Untyped, handler: Untyped, options?: Untyped): this {
    return this.#add('handle', type, handler, options);
  }

  handleBatch(type: Untyped, handler: Untyped, options?: Untyped): this {
    return this.#add('handleBatch', type, handler, options);
  }

  #add(method: 'handle' | 'handleBatch', type: MessageType, handler: Untyped, options: BatchOptions = {}): this {
    infoOf(type);
    const { ordering, timeoutMs, whenFull } = settingsOf(method, options);
    if (whenFull === 'drop') {
      throw new TagwireError('bad_option', "a worker drops nothing; give whenFull: 'drop' to the gateway's forward");
    }
    if (this.#start !== undefined) {
      const why = `${type.typeName} needs its handler before start(), or its stored messages become dead letters`;
      throw new TagwireError('bad_option', why);
    }
    // Lanes keep the order, and each attempt has its own timeout.
    this.#runner.dispatcher[method](type, handler, { ...options, ordering: 'connection', timeoutMs: Infinity });
    this.#runner.plans.set(type.typeName, { type, batched: method === 'handleBatch', timeoutMs, ordering });
    return this;
  }

  use(middleware: Untyped): this {
    this.#runner.dispatcher.use(middleware);
    return this;
  }

  async start(): Promise<void> {
    if (this.#shutdown !== undefined) throw new TagwireError('bad_option', 'the worker has been shut down');
    if (this.#runner.plans.size === 0) {
      throw new TagwireError('bad_option', 'the worker has no handlers, so every message would become a dead letter');
    }
    this.#start ??= this.#join();
    return this.#start;
  }

  async #join(): Promise<void> {
    const streams = this.#streams;
    this.#runner.dispatcher.instrument((type, handler) => {
      const { batched, timeoutMs } = this.#runner.plans.get(type.typeName) as Plan;
      return this.#attempts[batched ? 'ofBatches' : 'ofMessages'](handler, type, timeoutMs);
    });
    await Promise.all([streams.patiently(() => streams.dead()), streams.patiently(() => streams.trials())]);
    const consumers = await Promise.all(
      Array.from({ length: streams.partitions }, (_, index) => streams.patiently(() => streams.consumer(index))),
    );
    if (this.#shutdown !== undefined) return;
    this.#partitions = consumers.map((info, index) => new Partition(index, info, this.#bus, streams, this.#runner));
    this.#crew = new Crew(this.#bus, this.#partitions);
    await this.#crew.join();
  }

  async replayDeadLetters(): Promise<number> {
    const streams = this.#streams;
    await streams.patiently(() => streams.dead());
    return replayDeadLetters(this.#bus, this.#replays, streams.partitions).catch((cause) => {
      if (cause instanceof TagwireError) throw cause;
      const why = `replaying the dead letters stopped: ${toError(cause).message}; none is lost, so try again`;
      throw new TagwireError('nats_failed', why, { cause });
    });
  }

  stats(): ReturnType<Worker['stats']> {
    const partitions = this.#partitions.filter(({ owned }) => owned).map(({ index }) => index);
    return { ...this.#runner.dispatcher.stats(), retries: this.#attempts.retries, partitions };
  }

  async shutdown(options: { timeoutMs?: number } = {}): Promise<{ abandoned: number }> {
    checkKeys(options, ['timeoutMs'], 'shutdown');
    const timeoutMs = checkMs(options.timeoutMs ?? 10_000, 'timeoutMs', 0);
    // Not in the caller's stack, which may be a handler's.
    this.#shutdown ??= Promise.resolve().then(() => this.#leave(timeoutMs));
    return this.#shutdown;
  }

  async #leave(timeoutMs: number): Promise<{ abandoned: number }> {
    const runner = this.#runner;
    const released = this.#crew?.leave() ?? Promise.resolve();
    runner.dispatcher.hurry(true);
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      runner.whenIdle(resolve);
      if (timeoutMs < Infinity) timer = setTimeout(resolve, timeoutMs);
    });
    clearTimeout(timer);
    const why = `the worker shut down before this message had finished, in ${timeoutMs} ms; it goes back to NATS`;
    const abandoned = runner.abandon(peerError('shutdown', why));
    this.#replays.close();
    await this.#bus.briefly(released);
    for (const job of abandoned) job.partition.finish(job, '-NAK');
    this.#crew?.close();
    await this.#bus.close();
    return { abandoned: abandoned.length };
  }
}

/** For tagwire's own tools. A delivery's `header` is an `Envelope`. */
export const dispatcherOf: (worker: Worker) => Dispatcher = NatsWorker.dispatcherOf;

/** Connects a worker to NATS, and creates the stream if it is missing. Add handlers, then `start`. */
export async function connectWorker(options: WorkerOptions): Promise<Worker> {
  checkOptions(options, 'connectWorker');
  checkHooks(options, ['onFailure']);
  const bus = await Bus.connect(options, new Log(options.logger));
  try {
    const streams = new Streams(bus, options);
    await streams.patiently(() => streams.main());
    return new NatsWorker(bus, streams, options);
  } catch (thrown) {
    await bus.close();
    throw thrown;
  }
}
