import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { until } from '../support/sockets.js';
import { root } from '../support/typescript.js';

/** Runs an example's main.ts as one process, which is killed when the test ends. `before` is a command to run it under. */
export function runExample(name, args, before = []) {
  const [command, ...rest] = [...before, process.execPath, '--import', 'tsx', `examples/${name}/main.ts`, ...args];
  const child = spawn(command, rest, { cwd: root, stdio: ['ignore', 'pipe', 'pipe'] });
  let ended = false;
  const program = {
    child,
    stdout: '',
    stderr: '',
    /** The exit code, or the signal. */
    exited: once(child, 'close').then(([code, signal]) => {
      ended = true;
      return code ?? signal;
    }),
    async said(pattern) {
      await until(() => ended || pattern.test(program.stderr));
      if (!pattern.test(program.stderr)) throw new Error(`${name} ended early:\n${program.stderr}`);
      return pattern.exec(program.stderr);
    },
    stop(signal) {
      child.kill(signal);
      return program.exited;
    },
  };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      program[stream] += text;
    });
  }
  onTestFinished(() => program.stop('SIGKILL'));
  return program;
}
