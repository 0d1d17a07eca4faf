import { clock } from '#platform';
import { peerError } from '../errors.js';
import type { Link } from './link.js';

export interface HeartbeatTimes {
  /** How long this side may write nothing; `Infinity` if it sends no heartbeats. */
  readonly intervalMs: number;
  /** How long the peer may be silent. */
  readonly timeoutMs: number;
}

/** One link's times, and how long it has gone without writing and without reading. */
class Watch {
  readonly #intervalMs: number;
  readonly #timeoutMs: number;
  #bytesRead = 0;
  #bytesWritten = 0;
  #quietMs = 0;
  #silentMs = 0;

  constructor({ intervalMs, timeoutMs }: HeartbeatTimes) {
    this.#intervalMs = intervalMs;
    this.#timeoutMs = timeoutMs;
  }

  /** Each look counts as one period, so time for which this process was too busy to read is not the peer's. */
  check(link: Link, periodMs: number): void {
    const hasRead = link.input.bytesRead !== this.#bytesRead;
    this.#bytesRead = link.input.bytesRead;
    if (hasRead) this.#silentMs = 0;
    else if (link.expectsBytes) this.#silentMs += periodMs;
    if (this.#silentMs >= this.#timeoutMs) {
      link.destroy('silent', peerError('silent', `the peer sent nothing for ${this.#timeoutMs} ms`));
      return;
    }
    const isActive = link.bytesWritten !== this.#bytesWritten && (hasRead || !link.pingsForAnswer);
    this.#quietMs = isActive ? periodMs : this.#quietMs + periodMs;
    if (this.#quietMs >= this.#intervalMs) {
      this.#quietMs = 0;
      link.sendHeartbeat();
    }
    this.#bytesWritten = link.bytesWritten;
  }
}

/**
 * Sends the heartbeats of a server's or a client's links, and ends those whose peers are silent. It compares byte counts
 * that are kept anyway, so a frame costs nothing here, and links with similar times share one timer.
 */
export class Heartbeats {
  /** By the period between looks, which is a power of two. */
  readonly #groups = new Map<number, Map<Link, Watch>>();

  /** Replaces the link's earlier times, if it had any. */
  watch(link: Link, times: HeartbeatTimes): void {
    this.forget(link);
    const shortest = Math.min(times.intervalMs, times.timeoutMs / 2, 2 ** 15);
    const periodMs = 2 ** Math.max(1, Math.floor(Math.log2(shortest / 4)));
    const group = this.#groups.get(periodMs) ?? this.#start(periodMs);
    group.set(link, new Watch(times));
  }

  forget(link: Link): void {
    for (const group of this.#groups.values()) group.delete(link);
  }

  #start(periodMs: number): Map<Link, Watch> {
    const group = new Map<Link, Watch>();
    const look = (): void => {
      if (group.size === 0) this.#groups.delete(periodMs);
      else clock.setTimer(look, periodMs, true);
      for (const [link, watch] of group) watch.check(link, periodMs);
    };
    this.#groups.set(periodMs, group);
    clock.setTimer(look, periodMs, true);
    return group;
  }
}
