import { spawnSync } from 'node:child_process';

const found = new Map();

/**
 * Skips the running test, with the reason, unless `command` succeeds. In CI, and in the slow suites, a missing program
 * fails the test instead.
 * Use it as `test('…', (context) => { needs(context, 'python3-protobuf', '/usr/bin/python3', '-c', 'import …'); … })`.
 */
export function needs(context, what, command, ...args) {
  const key = [command, ...args].join(' ');
  if (!found.has(key)) found.set(key, spawnSync(command, args, { stdio: 'ignore' }).status === 0);
  if (found.get(key)) return;
  if (process.env.CI) throw new Error(`${what} is not installed, and no test may be skipped in CI`);
  if (context.task.file.projectName === 'slow')
    throw new Error(`${what} is not installed, and no slow test may be skipped; .ci/run lists what to install`);
  console.warn(`skipped "${context.task.name}": ${what} is not installed`);
  context.skip(`${what} is not installed`);
}
