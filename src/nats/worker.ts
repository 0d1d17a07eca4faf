import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { BatchOptions } from '../dispatch/handler.js';
import { settingsOf } from '../dispatch/settings.js';
import { WATCH, type Watched } from '../dispatch/watched.js';
import { checkHooks, checkKeys, checkMs, peerError, TagwireError, toError } from '../errors.js';
import { RemoteDirectory } from '../fleet/directory.js';
import { Messenger } from '../fleet/messenger.js';
import { Log } from '../platform/log.js';
import { infoOf, type MessageType, type Untyped } from '../schema/message-type.js';
import { Attempts, type Envelope } from './attempts.js';
import { Bus } from './bus.js';
import { NatsCarrier } from './carrier.js';
import { replayDeadLetters } from './dead-letters.js';
import { JobRunner } from './job-runner.js';
import { type AnswerOptions, checkOptions, type WorkerOptions } from './options.js';
import { Partition } from './partition.js';
import { PartitionAssigner } from './partition-assigner.js';
import { Publisher } from './publisher.js';
import { PullBudget } from './pull-budget.js';
import { RequestRunner } from './request-runner.js';
import { Streams } from './streams.js';
import type { Worker } from './types.js';

class NatsWorker extends RemoteDirectory implements Worker {
  readonly #bus: Bus;
  readonly #carrier: NatsCarrier;
  readonly #messenger: Messenger;
  readonly #streams: Streams;
  readonly #replays: Publisher;
  readonly #attempts: Attempts;
  readonly #runner: JobRunner;
  readonly #requests: RequestRunner;
  #partitions: Partition[] = [];
  #assigner: PartitionAssigner | undefined = undefined;
  #start: Promise<void> | undefined = undefined;
  #hasStarted = false;
  #shutdown: Promise<{ abandoned: number }> | undefined = undefined;

  constructor(bus: Bus, streams: Streams, options: WorkerOptions) {
    const carrier = new NatsCarrier(bus, streams);
    const messenger = new Messenger(carrier);
    super(messenger);
    this.#carrier = carrier;
    this.#messenger = messenger;
    const { maxAttempts = 5, retryDelayMs = 1000 } = options;
    this.#bus = bus;
    this.#streams = streams;
    this.#replays = new Publisher(bus, () => streams.main());
    this.#runner = new JobRunner(bus, messenger, streams, options, maxAttempts);
    this.#requests = new RequestRunner(bus, messenger, this.#runner.dispatcher);
    this.#attempts = new Attempts(bus, maxAttempts, retryDelayMs, this.maxDecodedObjects);
  }

  protected get host(): undefined {
    return undefined;
  }

  protected get maxDecodedObjects(): number {
    return this.#runner.dispatcher.maxDecodedObjects;
  }

  static dispatcherOf(worker: Worker): Dispatcher {
    return (worker as NatsWorker).#runner.dispatcher;
  }

  [WATCH](): Watched {
    return {
      dispatcher: this.#runner.dispatcher,
      observers: this.#runner.observers,
      isReady: () => this.#hasStarted && this.#shutdown === undefined,
      senderOf: ({ header }) => (header as Envelope).sender,
      natsStats: () => {
        const { retries, partitions } = this.stats();
        return { retries, partitions };
      },
    };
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

  answer(type: Untyped, handler: Untyped, options: AnswerOptions = {}): this {
    checkKeys(options, ['concurrency', 'capacity', 'timeoutMs'], 'answer');
    if (this.#start !== undefined) throw new TagwireError('bad_option', 'call answer before start()');
    // The gateway keeps each connection's order. NATS cannot be told to wait, so what finds no room fails at once.
    this.#runner.dispatcher.handle(type, handler, { ...options, ordering: 'none', whenFull: 'drop' });
    this.#requests.add(type);
    return this;
  }

  use(middleware: Untyped): this {
    this.#runner.dispatcher.use(middleware);
    return this;
  }

  async start(): Promise<void> {
    if (this.#shutdown !== undefined) throw new TagwireError('bad_option', 'the worker has been shut down');
    if (this.#runner.plans.size + this.#requests.lanes.size === 0) {
      throw new TagwireError('bad_option', 'the worker has no handlers, so every message would become a dead letter');
    }
    this.#start ??= this.#join();
    return this.#start;
  }

  async #join(): Promise<void> {
    this.#runner.dispatcher.instrument((type, handler) => {
      const plan = this.#runner.plans.get(type.typeName);
      if (plan === undefined) return RequestRunner.wrap(handler);
      return this.#attempts[plan.batched ? 'ofBatches' : 'ofMessages'](handler, type, plan.timeoutMs);
    });
    // One that only answers takes no partitions, or it would make dead letters of all that is stored in them.
    if (this.#runner.plans.size > 0) await this.#sharePartitions();
    if (this.#shutdown === undefined) this.#requests.start();
    await this.#bus.flush();
    this.#hasStarted = true;
  }

  async #sharePartitions(): Promise<void> {
    const streams = this.#streams;
    const { stream, deadStream, trialStream } = this.#bus.names;
    await Promise.all([
      streams.startUp(deadStream, () => streams.dead()),
      streams.startUp(trialStream, () => streams.trials()),
    ]);
    const consumers = await Promise.all(
      Array.from({ length: streams.partitions }, (_, index) => streams.startUp(stream, () => streams.consumer(index))),
    );
    await streams.checkRightToAcknowledge();
    if (this.#shutdown !== undefined) return;
    const budget = new PullBudget(streams.partitions);
    this.#partitions = consumers.map(
      (info, index) => new Partition(index, info, this.#bus, streams, this.#runner, budget),
    );
    this.#assigner = new PartitionAssigner(this.#bus, this.#partitions);
    await this.#assigner.join();
  }

  async replayDeadLetters(): Promise<number> {
    const streams = this.#streams;
    await streams.startUp(this.#bus.names.deadStream, () => streams.dead());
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
    const released = this.#assigner?.leave() ?? Promise.resolve();
    runner.dispatcher.startPartialBatches(true);
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      void Promise.all([new Promise<void>((idle) => runner.whenIdle(idle)), this.#requests.drain()]).then(() =>
        resolve(),
      );
      if (timeoutMs < Infinity) timer = setTimeout(resolve, timeoutMs);
    });
    clearTimeout(timer);
    const why = `the worker shut down before this message had finished, in ${timeoutMs} ms; if it is stored, it goes back to NATS`;
    const unanswered = this.#requests.unfinished;
    this.#requests.abort(peerError('shutdown', 'the worker shut down before it had started this request'));
    const abandoned = runner.abandon(peerError('shutdown', why));
    this.#replays.close();
    await this.#bus.briefly(released);
    for (const job of abandoned) job.partition.finish(job, '-NAK');
    this.#assigner?.close();
    this.#messenger.close(peerError('shutdown', 'the worker has shut down'));
    this.#carrier.close();
    await this.#bus.close();
    return { abandoned: abandoned.length + unanswered };
  }
}

/** For tagwire's own tools. A delivery's `header` is an `Envelope`. */
export const dispatcherOf: (worker: Worker) => Dispatcher = NatsWorker.dispatcherOf;

/** Connects a worker to NATS, and creates the stream if it is missing. Add handlers, then `start`. */
export async function connectWorker(options: WorkerOptions): Promise<Worker> {
  checkOptions(options, 'connectWorker');
  checkHooks(options, ['onFailure']);
  const bus = await Bus.connect(options, new Log(options.logger), 'worker');
  try {
    const streams = new Streams(bus, options);
    await streams.startUp(bus.names.stream, () => streams.main());
    return new NatsWorker(bus, streams, options);
  } catch (thrown) {
    await bus.close();
    throw thrown;
  }
}
