import { clock, defaultLogger } from '#platform';
import { TagwireError } from '../errors.js';
import type { Logger, Timer } from './types.js';

export type { Logger };

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;
const WINDOW_MS = 10_000;
const LINES_PER_WINDOW = 5;
const MOST_KINDS = 256;

export function checkLogger(logger: Logger): Logger {
  if (LEVELS.every((level) => typeof logger?.[level] === 'function')) return logger;
  const fix = "pass a pino logger, or pino({ level: 'silent' }) for no logs";
  throw new TagwireError('bad_option', `logger needs the methods ${LEVELS.join(', ')}; ${fix}`);
}

/** Lets a few warnings of each kind through in ten seconds, and then says how many it held back. */
export class Log {
  readonly logger: Logger;
  readonly #counts = new Map<string, number>();
  readonly #said = new Set<string>();
  #timer: Timer | undefined = undefined;

  constructor(logger: Logger = defaultLogger) {
    this.logger = checkLogger(logger);
  }

  /** For a warning about the set-up, which is the same each time. */
  once(message: string): void {
    if (!this.#said.has(message)) this.logger.warn({}, message);
    this.#said.add(message);
  }

  /** `describe` runs only for a line that is written. */
  limited(level: 'warn' | 'error', kind: string, describe: () => [fields: object, message: string]): void {
    const key = this.#counts.size < MOST_KINDS || this.#counts.has(kind) ? kind : 'other';
    const count = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.set(key, count);
    this.#timer ??= clock.setTimer(() => this.flush(), WINDOW_MS, true);
    if (count <= LINES_PER_WINDOW) this.logger[level](...describe());
  }

  flush(): void {
    clock.clearTimer(this.#timer);
    this.#timer = undefined;
    for (const [kind, count] of this.#counts) {
      const suppressed = count - LINES_PER_WINDOW;
      if (suppressed > 0) this.logger.warn({ kind, suppressed }, `${suppressed} more like this were not logged`);
    }
    this.#counts.clear();
  }
}
