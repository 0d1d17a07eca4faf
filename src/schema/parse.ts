// Finds and parses `.proto` files. protobufjs's own loader resolves an import from the importing file alone.
import { readdir, readFile, realpath, stat } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import protobuf from 'protobufjs';
import { printable, TagwireError, toError } from '../errors.js';
import { messagesIn, ownFields } from './reflection.js';
import { decodeText } from './text-file.js';

/** The folder of the `.proto` files that ship in the package. */
export function bundledProtoFolder(): string {
  return fileURLToPath(new URL('../../proto', import.meta.url));
}

/** Options for other languages' generators, which change nothing on the wire. */
const LANGUAGE_FEATURES = /^google\/protobuf\/\w+_features\.proto$/;

export interface SourceFile {
  /** The real path. */
  readonly path: string;
  readonly text: string;
  /** Whether it was asked for, rather than only imported. */
  readonly listed: boolean;
  /** The real path of each import, by the name it is imported under. Google's built-in files are left out. */
  readonly imports: Map<string, string>;
}

export async function parseFiles(
  protos: readonly (string | URL)[],
  includes: readonly (string | URL)[],
): Promise<{ root: protobuf.Root; files: SourceFile[] }> {
  const toPath = (place: string | URL): string => resolve(place instanceof URL ? fileURLToPath(place) : place);
  if (protos.length === 0) throw new TagwireError('bad_option', 'proto must name at least one .proto file or folder');
  const listed: string[] = [];
  const roots = includes.map(toPath);
  for (const place of protos.map(toPath)) {
    const found = await listProtoFiles(place);
    listed.push(...(await Promise.all(found.map((path) => realpath(path)))));
    if (found[0] !== place) roots.push(place);
  }

  const root = new protobuf.Root();
  const files = new Map<string, SourceFile>();
  const builtIns = new Set<string>();
  const addBuiltIn = (name: string): boolean => {
    const json = protobuf.common.get(name);
    if (json?.nested && !builtIns.has(name)) root.addJSON(json.nested);
    if (json) builtIns.add(name);
    return Boolean(json);
  };

  async function add(path: string): Promise<void> {
    if (files.has(path)) return;
    // A folder may hold its own copy of Google's or tagwire's files; one definition of each is enough.
    const known = /(?:google[\\/]protobuf|tagwire[\\/]v1)[\\/].*$/.exec(path)?.[0].replaceAll('\\', '/');
    if (known !== undefined && (addBuiltIn(known) || builtIns.has(known))) return;
    if (known !== undefined) builtIns.add(known);
    const file = { path, text: decodeText(await readFile(path)), listed: listed.includes(path), imports: new Map() };
    files.set(path, file);
    const { imports = [], weakImports = [] } = parseFile(file, root);
    for (const name of [...imports, ...weakImports]) {
      if (name.startsWith('google/protobuf/') && addBuiltIn(name)) continue;
      const tried = candidates(name, path, roots);
      const found = await firstFile(tried);
      if (found !== undefined) {
        file.imports.set(name, found);
        await add(found);
      } else if (imports.includes(name) && !LANGUAGE_FEATURES.test(name)) {
        const where = place(file, linesWith(file, name)[0]);
        const message = `${where}: cannot find the import ${JSON.stringify(name)}; tried ${tried.map(shown).join(', ')}`;
        throw new TagwireError('bad_schema', `${message}. Add the folder that holds it to include (-I)`);
      }
    }
  }

  for (const path of listed) await add(path);
  resolveAll(root, [...files.values()]);
  return { root, files: [...files.values()] };
}

export async function listProtoFiles(path: string): Promise<string[]> {
  const info = await stat(path).catch((error: NodeJS.ErrnoException) => {
    throw new TagwireError(
      'bad_schema',
      `cannot read ${shown(path)}: ${error.code === 'ENOENT' ? 'there is no such file or folder' : error.message}`,
    );
  });
  if (!info.isDirectory()) return [path];
  const walk = async (folder: string): Promise<string[]> => {
    const found: string[] = [];
    for (const entry of await readdir(folder, { withFileTypes: true })) {
      if (entry.name.startsWith('.') || entry.name === 'node_modules') continue;
      if (entry.isDirectory()) found.push(...(await walk(join(folder, entry.name))));
      else if (entry.name.endsWith('.proto')) found.push(join(folder, entry.name));
    }
    return found;
  };
  const found = (await walk(path)).sort();
  if (found.length === 0) throw new TagwireError('bad_schema', `there is no .proto file in ${shown(path)}`);
  return found;
}

/** The include roots first; then the importing file's folder and each folder above it; then what is bundled. */
function candidates(name: string, importer: string, roots: string[]): string[] {
  const folders = [...roots];
  for (let folder = dirname(importer); folder !== dirname(folder); folder = dirname(folder)) folders.push(folder);
  if (name.startsWith('tagwire/') || name === 'kotancode/zombie.proto') folders.push(bundledProtoFolder());
  if (name.startsWith('google/protobuf/')) folders.push(dirname(createRequire(import.meta.url).resolve('protobufjs')));
  return [...new Set(folders.map((folder) => join(folder, name)))];
}

async function firstFile(paths: string[]): Promise<string | undefined> {
  for (const path of paths) {
    if ((await stat(path).catch(() => undefined))?.isFile()) return realpath(path);
  }
  return undefined;
}

function shown(path: string): string {
  const near = relative('.', path);
  return near === '' || near.startsWith('..') ? path : near;
}

const linesOf = (text: string): string[] => text.split(/\r\n?|\n/);

/** The numbers of the lines that have `word` in them outside a comment. */
function linesWith({ text }: SourceFile, word: string): number[] {
  const pattern = new RegExp(`^(?:(?!//).)*(?<![\\w.])${word.replace(/[^\w]/g, '\\$&')}(?!\\w)`);
  return linesOf(text).flatMap((source, index) => (pattern.test(source) ? index + 1 : []));
}

function place(file: SourceFile, line: number | string | undefined): string {
  return line === undefined ? shown(file.path) : `${shown(file.path)}:${line}`;
}

/** The line of a complaint that has none, such as a duplicate: the text must reach it to draw that complaint. */
function lineOfComplaint(file: SourceFile, complaint: string): number | undefined {
  const lines = linesOf(file.text);
  const found = linesWith(file, /'([^']+)'|id (\d+)/.exec(complaint)?.slice(1).join('') ?? '\0');
  const complainsBefore = (line: number | undefined): boolean => {
    try {
      protobuf.parse(lines.slice(0, line && line - 1).join('\n'), { keepCase: true });
      return false;
    } catch (thrown) {
      return toError(thrown).message === complaint;
    }
  };
  return found.find((_, index) => complainsBefore(found[index + 1])) ?? found[0];
}

function parseFile(file: SourceFile, root: protobuf.Root): protobuf.IParserResult {
  try {
    Object.assign(protobuf.parse, { filename: file.path });
    return protobuf.parse(linesOf(file.text).join('\n'), root, { keepCase: true });
  } catch (thrown) {
    const { message } = toError(thrown);
    const [, reason = message, line] = /^(.*) \((?:.*, )?line (\d+)\)$/s.exec(message) ?? [];
    const where = place(file, line ?? lineOfComplaint(file, message));
    const hint = /illegal token 'required'/.test(reason)
      ? '; only proto2 has required fields, so fix the syntax line or the label'
      : '';
    throw new TagwireError('bad_schema', `${where}: ${printable(reason)}${hint}`);
  }
}

function resolveAll(root: protobuf.Root, files: SourceFile[]): void {
  const fields = messagesIn(root).flatMap(ownFields);
  // protoc names a group's field in lower case throughout; protobufjs lowers only the first letter.
  for (const field of fields) {
    if ((field.parent?.get(field.type) as { group?: boolean } | null)?.group)
      Object.assign(field, { protoName: field.name.toLowerCase() });
  }
  const misnumbered = fields.find(({ id }) => id < 1 || id > 536870911);
  const home = files.find(({ path }) => path === (misnumbered?.filename ?? misnumbered?.parent?.filename));
  if (misnumbered && home) {
    const [start] = linesWith(home, `message ${misnumbered.parent?.name}`);
    const where = place(
      home,
      linesWith(home, misnumbered.name).find((line) => line >= start),
    );
    throw new TagwireError('bad_schema', `${where}: the number of ${misnumbered.name} must be from 1 to 536870911`);
  }
  try {
    root.resolveAll();
  } catch (thrown) {
    const { message } = toError(thrown);
    const name = /'(?:extend )?([\w.]+)'/.exec(message)?.[1] ?? '\0';
    const culprit = fields.find((field) => field.type === name && !field.resolvedType);
    const file = files.find(({ path, text }) =>
      culprit ? path === (culprit.filename ?? culprit.parent?.filename) : text.includes(name),
    );
    const reason = message.includes('no such')
      ? `there is no type named ${name}; check its spelling and the imports`
      : message;
    throw new TagwireError('bad_schema', file ? `${place(file, linesWith(file, name)[0])}: ${reason}` : reason);
  }
}
