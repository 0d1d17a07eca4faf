// A connection's phases, and every way from one to another.

export type Phase = 'open' | 'stopping' | 'draining' | 'closing' | 'lingering' | 'broken' | 'aborted' | 'closed';

/**
 * - `shutdown`: the server has begun to shut down.
 * - `inputOver`: the peer has half-closed and its last frame is decoded, or its input was bad or late.
 * - `close`: this side closes it.
 * - `streamLost`: the stream has closed, or has been destroyed.
 * - `idle`: the input is over, and every message has finished.
 */
export type LinkEvent = 'shutdown' | 'inputOver' | 'close' | 'streamLost' | 'idle';

interface Rules {
  /** Whether the application may send. Replies go out for as long as the stream takes them. */
  readonly sends: boolean;
  /** Whether an answer to a new request could still be read. */
  readonly asks: boolean;
  readonly next: Partial<Record<LinkEvent, Phase>>;
}

const PHASES: Readonly<Record<Phase, Rules>> = {
  open: {
    sends: true,
    asks: true,
    next: { shutdown: 'stopping', inputOver: 'draining', close: 'closing', streamLost: 'broken' },
  },
  stopping: { sends: true, asks: true, next: { inputOver: 'draining', close: 'closing', streamLost: 'broken' } },
  draining: { sends: true, asks: false, next: { close: 'closing', streamLost: 'broken', idle: 'lingering' } },
  closing: { sends: false, asks: false, next: { streamLost: 'aborted', idle: 'lingering' } },
  lingering: { sends: false, asks: false, next: { streamLost: 'broken' } },
  broken: { sends: false, asks: false, next: { close: 'aborted', idle: 'closed' } },
  aborted: { sends: false, asks: false, next: { idle: 'closed' } },
  closed: { sends: false, asks: false, next: {} },
};

/** Where one connection stands, and why it is ending. */
export class Lifecycle {
  #phase: Phase = 'open';
  #rules = PHASES.open;
  #reason: string | undefined = undefined;
  #error: Error | undefined = undefined;

  get phase(): Phase {
    return this.#phase;
  }

  get sends(): boolean {
    return this.#rules.sends;
  }

  get asks(): boolean {
    return this.#rules.asks;
  }

  get reason(): string | undefined {
    return this.#reason;
  }

  /** The details, where something went wrong. */
  get error(): Error | undefined {
    return this.#error;
  }

  /** `false` means that the event changes nothing in this phase. */
  apply(event: LinkEvent): boolean {
    const next = this.#rules.next[event];
    if (next === undefined) return false;
    this.#phase = next;
    this.#rules = PHASES[next];
    return true;
  }

  /** The first reason stands. But a reset is better explained by the frame that it cut short. */
  setCloseReason(reason: string, error?: Error): void {
    if (this.#reason === undefined || (this.#reason === 'reset' && reason === 'truncated_frame')) this.#error = error;
    this.#reason ??= reason;
  }
}
