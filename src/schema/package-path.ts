import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** In a bundle this file has another address, or none. */
const IS_BUNDLED = !/\/schema\/package-path\.[jt]s$/.test(import.meta.url ?? '');

/** Where a file of tagwire's or of one of its dependencies is. A bundle looks in the current folder's `node_modules`. */
export function packagePath(name: 'tagwire' | 'protobufjs' | 'uplot', ...parts: string[]): string {
  if (name === 'tagwire' && !IS_BUNDLED) return join(fileURLToPath(new URL('../..', import.meta.url)), ...parts);
  if (IS_BUNDLED) return resolve('node_modules', name, ...parts);
  return join(dirname(createRequire(import.meta.url).resolve(`${name}/package.json`)), ...parts);
}
