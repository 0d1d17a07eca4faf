// Warnings to stderr, as pino would write them. pino itself would have to be loaded by name, which fails in a bundle.
import { hostname } from 'node:os';
import { inspect } from 'node:util';
import type { Logger } from '../types.js';

/** Lines are dropped while this much waits for a reader. */
const MOST_UNREAD = 1024 * 1024;

function plainError(error: unknown): unknown {
  if (!(error instanceof Error)) return error === undefined ? undefined : inspect(error);
  const { code } = error as NodeJS.ErrnoException;
  return { type: error.constructor.name, message: error.message, stack: inspect(error), code: code && String(code) };
}

function write(level: number, name: string, { err, ...fields }: { err?: unknown }, msg: string): void {
  if (process.stderr.writableLength >= MOST_UNREAD) return;
  const head = { level, time: Date.now(), pid: process.pid, hostname: hostname(), name: 'tagwire' };
  const details = { ...fields, err: plainError(err) };
  const line = process.stderr.isTTY
    ? `[${new Date().toTimeString().slice(0, 8)}] ${name} (tagwire): ${msg} ${JSON.stringify(details)}`
    : JSON.stringify({ ...head, ...details, msg });
  // `console` survives a closed pipe, where a bare write would end the process.
  console.error('%s', line);
}

export const stderrLogger: Logger = {
  debug() {},
  info() {},
  warn: (fields, message) => write(40, 'WARN', fields, message),
  error: (fields, message) => write(50, 'ERROR', fields, message),
};
