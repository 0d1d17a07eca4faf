import { pino } from 'pino';
import type { Logger } from '../../platform/log.js';
import type { Settings } from '../options/settings.js';
import { hasColour } from './terminal.js';

const MOST_UNREAD = 1024 * 1024;

/** Logs to stderr: pino's JSON, or pretty on a terminal. While nobody reads, lines are counted and dropped. */
export async function createLogger({ logLevel = 'info' }: Settings): Promise<Logger> {
  const { stderr } = process;
  const format = stderr.isTTY ? await prettifier() : (line: string): string => line;
  let dropped = 0;
  const write = (line: string): void => {
    if (stderr.writableLength < MOST_UNREAD) stderr.write(format(line));
    else if (dropped++ === 0) stderr.once('drain', reportDropped);
  };
  const reportDropped = (): void => {
    const lines = dropped;
    dropped = 0;
    logger.warn({ dropped: lines }, `${lines} log lines were dropped while nobody read stderr`);
  };
  const logger = pino({ name: 'tagwire', level: logLevel }, { write });
  return logger;
}

async function prettifier(): Promise<(line: string) => string> {
  const { prettyFactory } = await import('pino-pretty');
  const pretty = prettyFactory({
    colorize: hasColour(process.stderr),
    ignore: 'pid,hostname,name',
    translateTime: 'SYS:HH:MM:ss',
    singleLine: true,
  });
  // Printing undoes JSON's escapes, so those of control characters are doubled first. A stack keeps its line breaks.
  const disarm = (found: string): string =>
    found.length === 1 ? `\\\\x${found.charCodeAt(0).toString(16)}` : /^\\[ubfr]/.test(found) ? `\\${found}` : found;
  return (line) => pretty(line.replace(/\\.|[\x7f-\x9f]/g, disarm));
}
