import { createRequire } from 'node:module';
import { TagwireError } from '../errors.js';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;
type Level = (typeof LEVELS)[number];

/** The part of a pino logger that tagwire uses. */
export type Logger = Record<Level, (fields: object, message: string) => void>;

const WINDOW_MS = 10_000;
const LINES_PER_WINDOW = 5;
const MOST_KINDS = 256;
const MOST_UNREAD = 1024 * 1024;

let fallback: Logger | undefined;

/** Warnings to stderr. pino is loaded with the first one, and lines are dropped while nobody reads them. */
const stderrLogger: Logger = {
  debug() {},
  info() {},
  warn: (fields, message) => loadFallback().warn(fields, message),
  error: (fields, message) => loadFallback().error(fields, message),
};

function loadFallback(): Logger {
  fallback ??= createStderrLogger();
  return fallback;
}

function createStderrLogger(): Logger {
  const require = createRequire(import.meta.url);
  const format: (line: string) => string = process.stderr.isTTY
    ? require('pino-pretty').prettyFactory({ singleLine: true, colorize: false, ignore: 'pid,hostname' })
    : String;
  // `console` survives a closed pipe, where a bare write would end the process.
  const write = (line: string): void => {
    if (process.stderr.writableLength < MOST_UNREAD) console.error('%s', format(line).trimEnd());
  };
  return require('pino')({ name: 'tagwire' }, { write });
}

export function checkLogger(logger: Logger): Logger {
  if (LEVELS.every((level) => typeof logger?.[level] === 'function')) return logger;
  const fix = "pass a pino logger, or pino({ level: 'silent' }) for no logs";
  throw new TagwireError('bad_option', `logger needs the methods ${LEVELS.join(', ')}; ${fix}`);
}

/** Lets a few warnings of each kind through in ten seconds, and then says how many it held back. */
export class Log {
  readonly logger: Logger;
  readonly #counts = new Map<string, number>();
  #timer: NodeJS.Timeout | undefined = undefined;

  constructor(logger: Logger = stderrLogger) {
    this.logger = checkLogger(logger);
  }

  /** `describe` runs only for a line that is written. */
  limited(level: 'warn' | 'error', kind: string, describe: () => [fields: object, message: string]): void {
    const key = this.#counts.size < MOST_KINDS || this.#counts.has(kind) ? kind : 'other';
    const count = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.set(key, count);
    this.#timer ??= setTimeout(() => this.flush(), WINDOW_MS).unref();
    if (count <= LINES_PER_WINDOW) this.logger[level](...describe());
  }

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const [kind, count] of this.#counts) {
      const suppressed = count - LINES_PER_WINDOW;
      if (suppressed > 0) this.logger.warn({ kind, suppressed }, `${suppressed} more like this were not logged`);
    }
    this.#counts.clear();
  }
}
