import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { checkKeys, TagwireError } from '../errors.js';
import { bind } from '../schema/ids.js';
import type { SchemaOptions } from '../schema/load.js';
import { parseFiles } from '../schema/parse.js';
import { commentsIn } from './comments.js';
import { banner, emit, FILE } from './emit.js';
import { readText, refuseOverwrite, refuseStale, toPath, writeText } from './files.js';
import { nextLock } from './id-lock.js';

export interface GenerateOptions extends SchemaOptions {
  /** The folder to write `index.ts` into. */
  out: string | URL;
  /** Write nothing, and fail with `stale_code` if anything would change. */
  check?: boolean;
  /** The id lock, by default `ids.lock.json` in `out`; `false` keeps none. */
  lock?: string | URL | false;
  /** Record a renumbered, reused or dropped id in the lock, instead of failing with `id_changed`. */
  acceptIdChanges?: boolean;
  /** The module that generated code imports, by default `tagwire/runtime`. */
  runtime?: string;
}

/** What a run did, as absolute paths. */
export interface Generated {
  /** The files that were new or different. The others are left untouched. */
  readonly written: string[];
  readonly removed: string[];
}

const KEYS = 'out proto include ids idOption idField replies check lock acceptIdChanges runtime'.split(' ');

/** Writes message classes for `.proto` files, which it finds and reads exactly as `loadSchema` does. */
export async function generate(options: GenerateOptions): Promise<Generated> {
  checkKeys(options, KEYS, 'generate');
  if (!options.out) throw new TagwireError('bad_option', 'out (--out) must name the folder for the generated code');
  const out = toPath(options.out);
  const { root, files } = await parseFiles([options.proto ?? []].flat(), [options.include ?? []].flat());
  const bindings = bind(root, options);

  const wanted = new Map<string, string>();
  if (options.lock !== false) {
    const path = toPath(options.lock ?? join(out, 'ids.lock.json'));
    const text = await nextLock(path, root, bindings, options.acceptIdChanges || '--accept-id-changes');
    if (text !== undefined) wanted.set(path, text);
  }

  const index = join(out, FILE);
  const present = await readText(index);
  if (present && !isGenerated(FILE, present)) refuseOverwrite(index);
  wanted.set(index, await emit(root, bindings, commentsIn(files), { runtime: options.runtime, near: [out, '.'] }));

  const written: string[] = [];
  for (const [path, text] of wanted) if ((await readText(path)) !== text) written.push(path);
  const removed: string[] = [];
  for (const entry of await readdir(out, { withFileTypes: true }).catch(() => [])) {
    if (!entry.isFile() || !entry.name.endsWith('.ts') || entry.name === FILE) continue;
    if (isGenerated(entry.name, await readText(join(out, entry.name)))) removed.push(join(out, entry.name));
  }

  if (options.check) refuseStale([...written, ...removed]);
  for (const [path, text] of wanted) if (written.includes(path)) await writeText(path, text);
  for (const path of removed) await rm(path);
  return { written, removed };
}

function isGenerated(name: string, text: string | undefined): boolean {
  // Anywhere in the file: a licence header or a merge conflict may have pushed it down.
  return text?.split('\n').includes(banner(name)) ?? false;
}
