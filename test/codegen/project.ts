import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll } from 'vitest';

export const repository = (path = '') => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const fixture = (path) => repository(`test/codegen/schemas/${path}`);
export const KINDS = [fixture('kinds'), fixture('edition.proto')];

const made = [];
afterAll(() => {
  for (const folder of made) rmSync(folder, { recursive: true });
});

/** A user's project in a temporary folder, with tagwire installed. */
export function createProject(files = {}) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'tagwire-codegen-')));
  made.push(root);
  const path = (name = '') => join(root, name);
  const write = (name, content) => {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), content);
  };
  const run = (command, ...args) => {
    const { status, stdout, stderr } = spawnSync(command, args, { cwd: root, encoding: 'utf8' });
    return { status, output: stdout + stderr };
  };
  for (const [name, content] of Object.entries({ 'package.json': '{"type":"module"}', ...files })) write(name, content);
  mkdirSync(path('node_modules'));
  symlinkSync(repository(), path('node_modules/tagwire'), 'junction');

  /** Runs the strictest tsc over every file. */
  function compile() {
    const flags = `strict exactOptionalPropertyTypes verbatimModuleSyntax erasableSyntaxOnly noUnusedLocals declaration
      noUncheckedIndexedAccess isolatedModules stripInternal skipLibCheck`.split(/\s+/);
    const compilerOptions = {
      ...Object.fromEntries(flags.map((flag) => [flag, true])),
      ...{ module: 'nodenext', target: 'es2022', lib: ['es2022'], types: [], rootDir: '.', outDir: 'built' },
    };
    write('tsconfig.json', JSON.stringify({ compilerOptions }));
    return run(process.execPath, repository('node_modules/typescript/bin/tsc'));
  }
  return { path, write, run, compile, load: (out = 'gen') => import(path(`${out}/index.ts`)) };
}

export const CLEAN = { status: 0, output: '' };
