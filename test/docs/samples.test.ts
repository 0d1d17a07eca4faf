import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/server/limits.js';
import { root, typeErrors } from '../support/typescript.js';

const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)]
  .filter((path) => path.endsWith('.md'))
  .map((path) => ({ path, text: readFileSync(join(root, path), 'utf8') }));

test('every TypeScript sample in the docs compiles under strict tsc', async () => {
  const samples = pages.flatMap(({ path, text }) =>
    [...text.matchAll(/^```ts\n(.*?)^```/gms)].map(([, code], index) => [`${basename(path)}-${index + 1}.ts`, code]),
  );
  expect(samples.length).toBeGreaterThan(0);
  expect(await typeErrors(Object.fromEntries(samples))).toBe('');
});

test('every link in the docs leads to a file, and to a heading in it', () => {
  const anchorsOf = (text) =>
    [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap(({ path, text }) =>
    [...text.replace(/^```.*?^```/gms, '').matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = join(root, file ? join(dirname(path), file) : path);
        return !existsSync(target) || (anchor && !anchorsOf(readFileSync(target, 'utf8')).includes(anchor));
      })
      .map(([link]) => `${path}: ${link}`),
  );
  expect(broken).toEqual([]);
});

test('every error code and every limit is in the docs', () => {
  const source = readFileSync(join(root, 'src/errors.ts'), 'utf8');
  const codes = [...source.slice(0, source.indexOf('export class')).matchAll(/'(\w+)'/g)].map(([, code]) => code);
  const missingFrom = (page, names) =>
    names.filter((name) => !pages.find(({ path }) => path === page).text.includes(`\`${name}\``));
  expect(codes).toContain('bad_payload');
  expect(missingFrom('docs/errors.md', codes)).toEqual([]);
  expect(missingFrom('docs/guarantees.md', Object.keys(DEFAULT_LIMITS))).toEqual([]);
});
