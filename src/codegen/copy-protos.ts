import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { packagePath } from '../schema/package-path.js';
import { toPath } from '../schema/source/files.js';
import { readText, refuseOverwrite, refuseStale, writeText } from './files.js';

/**
 * Copies tagwire's options and control messages to `folder/tagwire/v1/`, for buf, protoc and other languages' builds.
 * Returns the files that were new or different. With `check` it writes nothing, and fails if there are any.
 */
export async function copyProtos(folder: string | URL, { check = false }: { check?: boolean } = {}): Promise<string[]> {
  const [from, to] = [packagePath('tagwire', 'proto'), toPath(folder)].map((root) => join(root, 'tagwire', 'v1'));
  const changed = new Map<string, string>();
  for (const name of (await readdir(from)).sort()) {
    const text = (await readFile(join(from, name), 'utf8')).replaceAll('\r\n', '\n');
    const present = await readText(join(to, name));
    if (present && !present.includes('package tagwire.v1;')) refuseOverwrite(join(to, name));
    if (present !== text) changed.set(join(to, name), text);
  }
  if (check) refuseStale([...changed.keys()]);
  for (const [path, text] of changed) await writeText(path, text);
  return [...changed.keys()];
}
