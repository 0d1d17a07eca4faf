import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { root } from './support/typescript.js';

/** A part imports only from itself and from rows above it. */
const ROWS = [
  ['errors'],
  ['platform'],
  ['channel', 'codec'],
  ['schema'],
  ['gen'],
  ['wire'],
  ['dispatch'],
  ['connection'],
  ['server', 'client'],
  ['fleet'],
  ['admin', 'nats', 'codegen', 'testing'],
  ['cluster'],
  ['cli', 'index', 'zombie'],
];

const partOf = (path) => path.split('/')[0].replace(/\.[jt]s$/, '');
const rowOf = (part) => ROWS.findIndex((row) => row.includes(part));

const files = readdirSync(join(root, 'src'), { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => {
    const text = readFileSync(join(root, 'src', path), 'utf8');
    const imports = [...text.matchAll(/(?:^|\s)(?:from |import\(?)\s*['"]([^'"]+)['"]/g)].map(([, name]) => name);
    const values = [...text.matchAll(/^(?:import|export) (?!type )(?:[^;'"]*? from )?'([^']+)'/gm)].map(
      ([, name]) => name,
    );
    const code = text.replace(/\/\*[\s\S]*?\*\/|(?<!:)\/\/.*/g, '');
    return { path: path.replaceAll('\\', '/'), text, code, imports, values };
  });

test('every part has a row, and imports only from rows above it', () => {
  expect(files.filter(({ path }) => rowOf(partOf(path)) < 0)).toEqual([]);
  const wrong = files.flatMap(({ path, imports }) =>
    imports
      .filter((name) => name.startsWith('.'))
      .map((name) => partOf(posix.join(posix.dirname(path), name)))
      .filter((part) => part !== partOf(path) && rowOf(part) >= rowOf(partOf(path)))
      .map((part) => `${path} imports ${part}`),
  );
  expect(wrong).toEqual([]);
});

test('no file imports itself by way of others, but for types', () => {
  const edges = new Map(
    files.map(({ path, values }) => [
      path,
      values
        .filter((name) => name.startsWith('.'))
        .map((name) => posix.join(posix.dirname(path), name.replace(/js$/, 'ts'))),
    ]),
  );
  const [cycles, done] = [[], new Set()];
  function visit(path, trail) {
    if (trail.includes(path)) cycles.push([...trail.slice(trail.indexOf(path)), path].join(' > '));
    else if (!done.has(path)) for (const next of edges.get(path) ?? []) visit(next, [...trail, path]);
    done.add(path);
  }
  for (const path of edges.keys()) visit(path, []);
  expect(edges.get('connection/loop.ts')).toContain('connection/backlog.ts');
  expect(cycles).toEqual([]);
});

const PORTABLE = ['errors', 'platform', 'channel', 'codec', 'wire', 'dispatch', 'connection', 'client'];
/** Where a client chooses its way to connect. */
const ADAPTERS = /^platform\/(node|web)\/|^client\/connect\.ts$/;
const portable = files.filter(({ path }) => PORTABLE.includes(partOf(path)) && !ADAPTERS.test(path));

test("the core reaches Node's modules, globals and timers only through the platform", () => {
  const ofNode = /(?<![.\w'`])(Buffer[.(]|process\.|performance\.|set(Timeout|Interval|Immediate)\()/;
  const wrong = portable.filter(
    ({ code, values }) => ofNode.test(code) || values.some((name) => /^node:|platform\/node/.test(name)),
  );
  expect(wrong.map(({ path }) => path)).toEqual([]);
});

test('bytes become frames with no clock and no stream', () => {
  const pure = files.filter(({ path }) => ['channel', 'codec', 'wire'].includes(partOf(path)));
  expect(pure.filter(({ code }) => /\bclock\.|ByteStream/.test(code)).map(({ path }) => path)).toEqual([]);
});

test('only a class of the core writes its own fields', () => {
  const core = files.filter(({ path }) => ['dispatch', 'connection', 'server', 'client'].includes(partOf(path)));
  const fields = core.flatMap(({ path, code }) =>
    [...code.matchAll(/^(?:export )?(?:abstract )?class [\s\S]*?^}/gm)].flatMap(([body]) =>
      [...body.matchAll(/^ {2}(?:protected )?(\w+)[?!]?(?::| =)/gm)].map(([, name]) => ({ path, name })),
    ),
  );
  expect(fields).toContainEqual({ path: 'dispatch/delivery.ts', name: 'charged' });
  // A frame is a cursor, which is there to be filled in. Errors and plain records also have a `message`.
  const writes = (name) => new RegExp(`(?<!\\b(this|frame))\\.${name}( ([-+|&?]*)= |\\+\\+|--)`);
  const users = files.filter(({ path }) => rowOf(partOf(path)) >= rowOf('dispatch') && !/^(codegen|cli)/.test(path));
  const wrong = fields
    .filter(({ name }) => name !== 'message')
    .flatMap(({ name }) =>
      users
        .filter(
          (file) => !fields.some((own) => own.path === file.path && own.name === name) && writes(name).test(file.code),
        )
        .map((file) => `${file.path}: ${name}`),
    );
  expect(wrong).toEqual([]);
});

test('only the command line touches signals, argv or exit codes, but for what a cluster needs to start and end its workers', () => {
  const touching = files.filter(({ text }) => /process\.(argv|exit|on\(['"]SIG|once\(['"]SIG)/.test(text));
  const outside = touching.filter(({ path }) => partOf(path) !== 'cli' && !path.endsWith('protoc-gen-tagwire.ts'));
  expect(outside.map(({ path, text }) => [path, text.match(/process\.(argv|exit|on(ce)?\(['"]SIG)/g)])).toEqual([
    ['cluster/index.ts', ['process.argv']],
    ['cluster/worker-runtime.ts', ['process.exit', 'process.exit']],
  ]);
});
