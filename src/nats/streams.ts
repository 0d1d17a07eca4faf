// Creates the streams and consumers that are missing, and checks those that exist. Nothing here updates one.
import { setTimeout as delay } from 'node:timers/promises';
import type { ConsumerConfig, ConsumerInfo, StreamConfig } from '@nats-io/jetstream';
import { printable, TagwireError, toError } from '../errors.js';
import type { Bus } from './bus.js';
import type { StreamOptions, WorkerOptions } from './options.js';

const NOT_FOUND = [10059, 10014];
/** Another process has just made it, or the cluster has no leader or too few peers yet. */
const PASSING = [10058, 10013, 10148, 10008, 10005];
/** How long a start waits for a cluster that is electing a leader. */
const PATIENCE_MS = 20_000;
const TRIAL_MEMORY_MS = 3_600_000;
const MS = 1_000_000;

/** What a setting is called here, its field in NATS, the value that was asked for, and the value if none was. */
type Wish<Config> = [setting: string, field: keyof Config & string, given: unknown, usual: unknown];

const codeOf = (thrown: unknown): number => (thrown as { code: number }).code;
const nanos = (ms: number | undefined): number | undefined => (ms === Infinity ? 0 : ms && ms * MS);

function configOf<Config>(wishes: Wish<Config>[]): Partial<Config> {
  return Object.fromEntries(wishes.map(([, field, given, usual]) => [field, given ?? usual])) as Partial<Config>;
}

function mismatch(what: string, setting: string, has: unknown, given: unknown): TagwireError {
  const fix =
    "tagwire changes nothing that exists: match or leave out the setting, edit it with NATS's own tools, or use another name";
  return new TagwireError('nats_mismatch', `${what} has ${has}, and ${setting} asks for ${given}; ${fix}`);
}

function compare<Config>(what: string, config: Config, wishes: Wish<Config>[]): void {
  for (const [setting, field, given] of wishes) {
    if (given === undefined || given === config[field]) continue;
    const show = (value: unknown): string => (setting.endsWith('Ms') ? `${Number(value) / MS} ms` : String(value));
    throw mismatch(what, setting, `${field} ${show(config[field])}`, show(given));
  }
}

async function findOrCreate<Info>(find: () => Promise<Info>, create: () => Promise<Info>): Promise<Info> {
  return find().catch((thrown) => (NOT_FOUND.includes(codeOf(thrown)) ? create() : Promise.reject(thrown)));
}

function limitWishes(option: string, { maxAgeMs, maxBytes }: StreamOptions): Wish<StreamConfig>[] {
  return [
    [`${option}.maxAgeMs`, 'max_age', nanos(maxAgeMs), 0],
    [`${option}.maxBytes`, 'max_bytes', maxBytes === Infinity ? -1 : maxBytes, -1],
  ];
}

/** One name's streams and consumers. Each method makes a single try, and may be called again to mend a deletion. */
export class Streams {
  partitions = 0;
  readonly #bus: Bus;
  readonly #options: WorkerOptions;
  /** The main stream's replicas and storage, which the other streams are made with. */
  #placement: Partial<StreamConfig> = {};

  constructor(bus: Bus, options: WorkerOptions) {
    this.#bus = bus;
    this.#options = options;
  }

  /** Runs a step of starting up: it waits out an election, and explains any other refusal. */
  async patiently<T>(step: () => Promise<T>): Promise<T> {
    const deadline = performance.now() + PATIENCE_MS;
    for (;;) {
      try {
        return await step();
      } catch (cause) {
        if (cause instanceof TagwireError) throw cause;
        const { name, message } = toError(cause);
        const passing = name === 'TimeoutError' || PASSING.includes(codeOf(cause));
        if (!passing || performance.now() > deadline) {
          const advice = /not enabled/.test(message)
            ? 'start nats-server with --jetstream, and enable it for this account'
            : "check the stream settings, the cluster's health and this user's permissions";
          const why = `cannot set up the NATS stream ${this.#bus.names.stream}: ${printable(message)}; ${advice}`;
          throw new TagwireError('nats_failed', why, { cause });
        }
        await delay(250);
      }
    }
  }

  async #stream(name: string, subjects: string[], wishes: Wish<StreamConfig>[]): Promise<StreamConfig> {
    const { streams } = this.#bus.manager;
    // A full stream refuses new messages, where NATS's default would delete the oldest unseen.
    const made = { ...this.#placement, ...configOf(wishes), name, subjects, discard: 'new' as const };
    const { config } = await findOrCreate(
      () => streams.info(name),
      () => streams.add(made),
    );
    compare(`the NATS stream ${name}`, config, wishes);
    return config;
  }

  #checkSubjects({ name, subjects = [] }: StreamConfig, wanted: string[]): void {
    if (wanted.length > 0 && wanted.every((subject) => subjects.includes(subject))) return;
    const why = `the NATS stream ${name} does not take the subjects that tagwire gives its streams; use another name`;
    throw new TagwireError('nats_mismatch', why);
  }

  /** The stream has a subject for each partition, so that every process learns their number from it. */
  async main(): Promise<StreamConfig> {
    const { names } = this.#bus;
    const given = this.#options.stream ?? {};
    const subjectsFor = (length: number): string[] => Array.from({ length }, (_, index) => names.message(index, '>'));
    const partitions = given.partitions ?? (this.partitions || undefined);
    const config = await this.#stream(names.stream, subjectsFor(partitions ?? 16), [
      ['stream.replicas', 'num_replicas', given.replicas, this.#placement.num_replicas ?? 1],
      ['stream.retention', 'retention', given.retention, 'workqueue'],
      ['stream.storage', 'storage', given.storage, this.#placement.storage ?? 'file'],
      ['stream.duplicateWindowMs', 'duplicate_window', nanos(given.duplicateWindowMs), undefined],
      ...limitWishes('stream', given),
    ]);
    const found = config.subjects?.length ?? 0;
    this.#checkSubjects(config, subjectsFor(found));
    const what = `the NATS stream ${names.stream}`;
    if (partitions !== undefined && partitions !== found) {
      throw mismatch(what, 'stream.partitions', `${found} partitions`, partitions);
    }
    // With no consumer yet, such a stream confirms a message and drops it.
    if (config.retention === 'interest') throw mismatch(what, 'tagwire', 'retention interest', 'workqueue or limits');
    this.partitions = found;
    this.#placement = { num_replicas: config.num_replicas, storage: config.storage };
    return config;
  }

  dead(): Promise<StreamConfig> {
    const { names } = this.#bus;
    return this.#aside(names.deadStream, names.dead('>'), limitWishes('deadLetters', this.#options.deadLetters ?? {}));
  }

  /** The record of which messages have been tried alone. */
  trials(): Promise<StreamConfig> {
    const { names } = this.#bus;
    return this.#aside(names.trialStream, names.trial, [
      ['', 'max_age', undefined, nanos(TRIAL_MEMORY_MS)],
      ['', 'duplicate_window', undefined, nanos(TRIAL_MEMORY_MS)],
    ]);
  }

  async #aside(name: string, subject: string, wishes: Wish<StreamConfig>[]): Promise<StreamConfig> {
    const config = await this.#stream(name, [subject], wishes);
    this.#checkSubjects(config, [subject]);
    return config;
  }

  async consumer(partition: number): Promise<ConsumerInfo> {
    const { names, manager } = this.#bus;
    const name = names.consumer(partition);
    const wishes: Wish<ConsumerConfig>[] = [
      ['tagwire', 'filter_subject', names.message(partition, '>'), undefined],
      ['tagwire', 'ack_policy', 'explicit', undefined],
      // Workers apply the limit themselves. At its own, NATS would stop delivering a message and store it nowhere.
      ['tagwire', 'max_deliver', -1, undefined],
      ['ackWaitMs', 'ack_wait', nanos(this.#options.ackWaitMs), nanos(15_000)],
      ['maxPending', 'max_ack_pending', this.#options.maxPending, 512],
    ];
    const info = await findOrCreate(
      () => manager.consumers.info(names.stream, name),
      async () => {
        await this.main();
        return manager.consumers.add(names.stream, { ...configOf(wishes), durable_name: name });
      },
    );
    compare(`the NATS consumer ${name} of ${names.stream}`, info.config, wishes);
    return info;
  }
}
