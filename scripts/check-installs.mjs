// Uses the package as a new user would: installed in an empty folder from a tarball and from git, and as a fresh clone.
// The git checks see the last commit, not the working tree.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import manifest from '../package.json' with { type: 'json' };

const root = fileURLToPath(new URL('..', import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'tagwire-installs-'));
const SIGHTING = '{"name":"Installed","longitude":1,"latitude":2,"zombieType":"FAST"}';

const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

/** Starts a server in a process group of its own, and gives `use` a way to wait for its output. */
async function withServer(cwd, [command, ...args], use) {
  const child = spawn(command, args, { cwd, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  const closed = once(child, 'close');
  let output = '';
  const collect = (chunk) => {
    output += chunk;
    child.emit('output');
  };
  child.stdout.on('data', collect);
  child.stderr.on('data', collect);
  const printed = async (pattern) => {
    const signal = AbortSignal.timeout(300_000);
    while (!pattern.test(output)) {
      assert(child.exitCode === null, `${command} ${args.join(' ')} ended:\n${output}`);
      await Promise.race([once(child, 'output', { signal }), closed]);
    }
    return pattern.exec(output);
  };
  try {
    await use(printed);
  } finally {
    if (child.exitCode === null) process.kill(-child.pid, 'SIGTERM');
    await closed;
  }
}

async function checkInstall(name, source) {
  const cwd = join(scratch, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'package.json'), '{"type":"module"}');
  run(cwd, 'npm', 'install', source);
  const entries = Object.keys(manifest.exports).filter((path) => !path.endsWith('.json'));
  run(cwd, 'node', '--input-type=module', '-e', entries.map((path) => `import 'tagwire${path.slice(1)}';`).join(''));
  await withServer(cwd, ['npx', 'tagwire', 'serve', '--port', '0'], async (printed) => {
    const [, port] = await printed(/"port":(\d+)/);
    run(cwd, 'npx', 'tagwire', 'send', '--port', port, 'ZombieSighting', SIGHTING);
    await printed(/"name":"Installed"/);
  });
  console.log(`installed from ${name}: every entry point loads, and serve prints what send sends`);
}

async function checkClone() {
  run(scratch, 'git', 'clone', root, 'clone');
  const cwd = join(scratch, 'clone');
  await withServer(cwd, ['npm', 'start'], async (printed) => {
    await printed(/9999/);
    run(cwd, 'npm', 'run', 'send');
    await printed(/Kevin/);
  });
  console.log('fresh clone: npm start shows what npm run send sends');
}

try {
  const tarball = run(root, 'npm', 'pack', '--silent', '--pack-destination', scratch).trim().split('\n').at(-1);
  await checkInstall('tarball', join(scratch, tarball));
  await checkInstall('git', `git+${pathToFileURL(root)}`);
  await checkClone();
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
