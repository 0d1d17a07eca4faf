import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { generate } from '../../src/codegen/generate.js';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** Strict tsc's complaints about some files, which see the built package by name and the docs' messages in `./gen`. */
export async function typeErrors(files) {
  mkdirSync(join(root, '.scratch'), { recursive: true });
  const folder = mkdtempSync(join(root, '.scratch', 'types-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  await generate({ proto: join(root, 'test/docs/messages.proto'), out: join(folder, 'gen'), lock: false });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), `${text}\nexport {};\n`);
  const compilerOptions = { strict: true, noEmit: true, module: 'nodenext', target: 'es2023', types: ['node'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  return new Promise((resolve) => {
    execFile(process.execPath, [tsc], { cwd: folder }, (error, stdout) => resolve(stdout || (error?.message ?? '')));
  });
}
