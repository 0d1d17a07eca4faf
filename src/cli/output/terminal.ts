// What a person reads on stderr, and the end of the process.
import { setTimeout as delay } from 'node:timers/promises';
import { printable } from '../../errors.js';

const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, blue: 34, magenta: 35, cyan: 36 };
export type Paint = (style: keyof typeof CODES, text: string) => string;

export function hasColour(stream: NodeJS.WriteStream): boolean {
  const { NO_COLOR, FORCE_COLOR, TERM } = process.env;
  return !NO_COLOR && FORCE_COLOR !== '0' && TERM !== 'dumb' && stream.isTTY === true;
}

export function painterOf(stream: NodeJS.WriteStream): Paint {
  return hasColour(stream) ? (style, text) => `\x1b[${CODES[style]}m${text}\x1b[0m` : (_style, text) => text;
}

// With stderr closed there is nobody to tell; `Stdout` reports on stdout.
process.stderr.on('error', () => {});
process.stdout.on('error', () => {});

let status = '';

/** Keeps one line of progress at the foot of a terminal. Empty text removes it. */
export function showStatus(text: string): void {
  const { stderr } = process;
  if (!stderr.isTTY || process.env.TERM === 'dumb' || text === status) return;
  status = text;
  stderr.write(`\r\x1b[K${text.slice(0, (stderr.columns || 80) - 1)}`);
}

/** Shows progress until the returned function is called. */
export function showProgress(describe: () => string): () => void {
  const timer = setInterval(() => showStatus(describe()), 200).unref();
  return () => {
    clearInterval(timer);
    showStatus('');
  };
}

/** Writes to stderr, with control characters escaped. */
export function say(text: string, tone?: 'error'): void {
  showStatus('');
  const lead = tone ? `${painterOf(process.stderr)('red', 'tagwire:')} ` : '';
  process.stderr.write(`${lead}${text.split('\n').map(printable).join('\n')}\n`);
}

export function warn(text: string): void {
  say(`warning: ${text}`);
}

export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? '' : 's'}`;
}

function written(stream: NodeJS.WriteStream): Promise<unknown> {
  return new Promise((resolve) => (stream.writableLength > 0 ? stream.write('', resolve) : resolve(undefined)));
}

/** Ends the process, whatever a handler has left open. Unread stderr or stdout holds it for a second at most. */
export async function exit(code: number): Promise<never> {
  await Promise.race([Promise.all([written(process.stdout), written(process.stderr)]), delay(1000)]);
  process.exit(code);
}

export const codeOfSignal = (signal: NodeJS.Signals): number => (signal === 'SIGINT' ? 130 : 143);

/** Resolves at the first SIGINT or SIGTERM. A second one ends the process at once. */
export function interrupted(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    let seen = false;
    const onSignal = (signal: NodeJS.Signals): void => {
      if (seen) process.exit(codeOfSignal(signal));
      seen = true;
      resolve(signal);
    };
    process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  });
}
