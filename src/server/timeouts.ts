import { clock } from '#platform';
import { peerError } from '../errors.js';
import type { Timer } from '../platform/types.js';
import type { Limits } from './limits.js';
import type { ServerLink } from './server-link.js';

/** How long `close()` waits for running handlers before it half-closes without their replies. */
const CLOSE_GRACE_MS = 5000;
/** How often each connection's activity is sampled, at most. */
const SAMPLE_MS = 900;

/**
 * Enforces a server's time limits on its connections. It compares counters that are kept anyway, so reading a frame
 * touches no timer and no clock. A limit is met within about a quarter of the shortest one, or two seconds.
 */
export class TimeoutChecker {
  readonly #links: ReadonlySet<ServerLink>;
  readonly #limits: Limits;
  readonly #intervalMs: number;
  /** Only for the connections that some limit applies to. */
  readonly #waits = new WeakMap<ServerLink, WaitTimes>();
  #timer: Timer | undefined = undefined;
  #sampledAt = 0;

  constructor(links: ReadonlySet<ServerLink>, limits: Limits) {
    const { frameTimeoutMs, handshakeTimeoutMs, idleTimeoutMs, claimTimeoutMs, writeTimeoutMs } = limits;
    const shortest = Math.min(frameTimeoutMs, handshakeTimeoutMs, idleTimeoutMs, claimTimeoutMs, writeTimeoutMs);
    this.#links = links;
    this.#limits = limits;
    this.#intervalMs = Math.min(1000, Math.max(2, Math.floor(shortest / 8)));
  }

  start(): void {
    if (this.#timer === undefined) this.#sampledAt = clock.now();
    this.#timer ??= clock.setTimer(() => this.#run(), this.#intervalMs, true);
  }

  stop(): void {
    clock.clearTimer(this.#timer);
    this.#timer = undefined;
  }

  /** Each run counts as one interval, so time for which this process was too busy to read is not charged to peers. */
  #run(): void {
    const limits = this.#limits;
    const now = clock.now();
    const elapsed = now - this.#sampledAt;
    this.stop();
    this.start();
    this.#sampledAt = elapsed < SAMPLE_MS ? now - elapsed : now;
    for (const link of this.#links) {
      if (elapsed >= SAMPLE_MS) link.activity.sample(link, now, elapsed);
      const applies =
        link.countUnsent() > 0 ||
        link.input.buffered > 0 ||
        link.isHandshaking ||
        link.closed ||
        limits.idleTimeoutMs < Infinity ||
        (limits.claimTimeoutMs < Infinity && link.connection.key === undefined);
      if (!applies) this.#waits.delete(link);
      else if (!this.#waits.has(link)) this.#waits.set(link, new WaitTimes());
      if (applies) this.#waits.get(link)?.check(link, limits, this.#intervalMs);
    }
  }
}

/** For how long a condition has held at every check: 0 at the first such check, and -1 while it does not hold. */
function tick(ms: number, holds: boolean, elapsed: number): number {
  return holds ? (ms < 0 ? 0 : ms + elapsed) : -1;
}

/** How long one connection has kept the server waiting. Time for which the server is behind or has paused is left out. */
class WaitTimes {
  #activity = 0;
  #frameStart = 0;
  #bytesSent = 0;
  #frameMs = -1;
  #idleMs = -1;
  #claimMs = -1;
  #writeMs = -1;
  #handshakeMs = -1;
  #closeMs = -1;

  check(link: ServerLink, limits: Limits, elapsed: number): void {
    this.#checkOutput(link, limits, elapsed);
    this.#handshakeMs = tick(this.#handshakeMs, link.isHandshaking, elapsed);
    if (this.#handshakeMs >= limits.handshakeTimeoutMs) {
      const error = peerError('handshake_timeout', `onConnect or TLS took over ${limits.handshakeTimeoutMs} ms`);
      link.drop(error.code, error);
      link.stopWaitingForHook();
    } else if (link.lifecycle.asks)
      this.#checkInput(link, limits, link.loop.isReading && link.loop.isStarved ? elapsed : 0);
  }

  #checkInput(link: ServerLink, limits: Limits, elapsed: number): void {
    const { bytesRead, bytesDecoded: frameStart } = link.input;
    const activity = bytesRead - link.heartbeatBytes;
    const { pending, received } = link.loop;
    if (frameStart !== this.#frameStart) this.#frameMs = -1;
    if (activity !== this.#activity) this.#idleMs = -1;
    this.#frameStart = frameStart;
    this.#activity = activity;
    this.#frameMs = tick(this.#frameMs, frameStart < bytesRead, elapsed);
    this.#idleMs = tick(this.#idleMs, pending === 0 && !link.isHandshaking, elapsed);
    // Until its first message has finished, a peer may be waiting for the server to get to its login.
    const isQueued = pending > 0 && pending === received;
    this.#claimMs = tick(this.#claimMs, link.connection.key === undefined, isQueued ? 0 : elapsed);

    if (this.#frameMs >= limits.frameTimeoutMs) {
      const what = `frameTimeoutMs (${limits.frameTimeoutMs}) ran out`;
      link.input.stopWaiting();
      link.loop.run(false);
      if (link.input.bytesDecoded > frameStart) return;
      link.drain('frame_timeout', link.input.unfinishedFrame('frame_timeout', what));
    } else if (this.#idleMs >= limits.idleTimeoutMs) link.drain('idle_timeout');
    else if (this.#claimMs >= limits.claimTimeoutMs) {
      link.close('claim_timeout', peerError('claim_timeout', `no key was claimed in ${limits.claimTimeoutMs} ms`));
    }
  }

  #checkOutput(link: ServerLink, { writeTimeoutMs }: Limits, elapsed: number): void {
    const { output } = link;
    if (output.sent !== this.#bytesSent) this.#writeMs = -1;
    this.#bytesSent = output.sent;
    this.#writeMs = tick(this.#writeMs, output.unsent > 0, elapsed);
    if (this.#writeMs >= writeTimeoutMs) {
      // The system asks for more only once a third of its own buffer is free, so slow progress looks like none.
      const why = `the socket took no more bytes in ${writeTimeoutMs} ms: the peer reads too slowly, or not at all`;
      link.destroy('slow_reader', peerError('slow_reader', `${why}; for slow links, raise limits.writeTimeoutMs`));
    }
    this.#closeMs = tick(this.#closeMs, link.closed && !output.isClosed, elapsed);
    if (this.#closeMs >= CLOSE_GRACE_MS) link.endOutput();
  }
}
