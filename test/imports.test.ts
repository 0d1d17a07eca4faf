import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { root } from './support/typescript.js';

/** A part imports only from itself and from rows above it. */
const ROWS = [
  ['errors'],
  ['channel', 'codec', 'framing'],
  ['schema'],
  ['gen', 'dispatch'],
  ['transport'],
  ['server', 'client'],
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
    return { path: path.replaceAll('\\', '/'), text, imports };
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

test('channels, the codec and framing have no I/O and no timers, and nothing above transport has sockets', () => {
  const wrong = files.filter(({ path, text, imports }) => {
    const row = rowOf(partOf(path));
    if (row <= 1 && /\bset(Timeout|Interval|Immediate)\(|node:(fs|timers|stream)/.test(text)) return true;
    return row < rowOf('transport') && imports.some((name) => /^node:(net|tls|http)/.test(name));
  });
  expect(wrong.map(({ path }) => path)).toEqual([]);
});

test('only the command line touches signals, argv or exit codes, but for what a cluster needs to start and end its workers', () => {
  const touching = files.filter(({ text }) => /process\.(argv|exit|on\(['"]SIG|once\(['"]SIG)/.test(text));
  const outside = touching.filter(({ path }) => partOf(path) !== 'cli' && !path.endsWith('protoc-gen-tagwire.ts'));
  expect(outside.map(({ path, text }) => [path, text.match(/process\.(argv|exit|on(ce)?\(['"]SIG)/g)])).toEqual([
    ['cluster/index.ts', ['process.argv']],
    ['cluster/worker.ts', ['process.exit', 'process.exit']],
  ]);
});
