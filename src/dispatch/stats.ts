import type { Consumer } from './consumer.js';
import { NameCounts } from './name-counts.js';

/** `received = handled + failed + pending`, always. */
export interface Counts {
  received: number;
  handled: number;
  failed: number;
  pending: number;
  /** Of the received payloads. */
  bytes: number;
  /** `failed`, by code. */
  failures: Record<string, number>;
  /** How many streams are open, how many results streams have sent, and how many streams have thrown. */
  streams: number;
  streamed: number;
  streamFailures: number;
}

export interface TypeStats extends Counts {
  /** How many messages are in the channel, of `capacity`. */
  queued: number;
  capacity: number;
  /** How many tasks are running, of `concurrency`. */
  busy: number;
  concurrency: number;
  /** How many connections wait for room in the channel. */
  waiting: number;
}

export function countsOf(consumers: readonly Consumer[]): Counts {
  const sum = (name: Exclude<keyof Counts, 'pending' | 'failures'>): number =>
    consumers.reduce((total, consumer) => total + consumer[name], 0);
  const failures = new NameCounts();
  for (const consumer of consumers) {
    for (const [code, count] of Object.entries(consumer.failures.toObject())) failures.add(code, count);
  }
  const [received, handled, failed] = [sum('received'), sum('handled'), sum('failed')];
  const pending = received - handled - failed;
  const streams = { streams: sum('streams'), streamed: sum('streamed'), streamFailures: sum('streamFailures') };
  return { received, handled, failed, pending, bytes: sum('bytes'), failures: failures.toObject(), ...streams };
}

export function typeStatsOf(consumer: Consumer): TypeStats {
  const { depth, busy, waiting, settings } = consumer;
  const { capacity, concurrency } = settings;
  return { ...countsOf([consumer]), queued: depth, capacity, busy, concurrency, waiting };
}
