import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect } from 'vitest';
import { needs } from '../support/programs.js';
import { root } from '../support/typescript.js';

const readme = readFileSync(join(root, 'clients/README.md'), 'utf8');
/** Stands for the repository's root, with a `.scratch` of its own. */
export const folder = mkdtempSync(join(tmpdir(), 'tagwire-clients-'));
for (const name of ['proto', 'clients', 'dist', 'examples'])
  symlinkSync(join(root, name), join(folder, name), 'junction');
afterAll(() => rmSync(folder, { recursive: true }));

export const run = (command, args, cwd = folder, env = {}) =>
  new Promise((resolve) => {
    execFile(command, args, { cwd, env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    );
  });

const PROBES = {
  C: ['nanopb and a C compiler', 'cc -v && test -f /usr/include/pb.h'],
  Python: ['python3-protobuf', '/usr/bin/python3 -c "import google.protobuf"'],
  Java: ['a JDK with libprotobuf-java', 'command -v javac && test -f /usr/share/java/protobuf.jar'],
  Go: [
    "Go with Debian's protobuf",
    'command -v go protoc-gen-go && test -d /usr/share/gocode/src/google.golang.org/protobuf',
  ],
};
const builds = {};

export function needsLanguage(context, language) {
  needs(context, 'protoc', 'protoc', '--version');
  needs(context, PROBES[language][0], 'sh', '-c', PROBES[language][1]);
}

/** Runs the README's own commands for a language, once, but for the last. That one runs the sender, and is returned. */
export async function built(context, language) {
  needsLanguage(context, language);
  const [, build, last] = new RegExp(`## ${language}\\n\\n\`\`\`sh\\n([^\`]*)\\n(.*)\\n\`\`\``).exec(readme);
  builds[language] ??= run('sh', ['-ec', build]);
  expect(await builds[language]).toMatchObject({ status: 0 });
  return last;
}
