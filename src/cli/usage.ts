import { TagwireError } from '../errors.js';

/** Wrong usage or input: the command exits with 2. */
export function usage(message: string): TagwireError {
  return new TagwireError('bad_option', message);
}

const FILE_ADVICE: Record<string, string> = {
  ENOENT: 'there is no such file; check the path',
  EISDIR: 'it is a folder; name a file in it',
  EACCES: 'permission was denied',
};

export function unreadable(path: string, cause: unknown): TagwireError {
  const { code = '', message } = cause as NodeJS.ErrnoException;
  return usage(`cannot read ${path}: ${FILE_ADVICE[code] ?? message}`);
}

const USAGE_CODES = ['bad_option', 'bad_layout', 'bad_schema', 'bad_message'];

export function exitCodeOf(error: unknown): 1 | 2 {
  return USAGE_CODES.includes((error as TagwireError | undefined)?.code ?? '') ? 2 : 1;
}
