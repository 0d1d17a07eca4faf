// The runner's end of a child process. A child prints one JSON line when it is ready, answers each line on its
// stdin with one more, and exits when stdin ends, so none outlives the runner.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

const PATIENCE_MS = 120_000;

/** The last two cores that this process may use, or nothing where processes cannot be pinned. */
function findCores() {
  const { stdout } = spawnSync('taskset', ['-cp', String(process.pid)], { encoding: 'utf8' });
  const allowed = (/: ([\d,-]+)/.exec(stdout ?? '')?.[1].split(',') ?? []).flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
  return allowed.length < 2 ? undefined : { measured: allowed.at(-1), load: allowed.at(-2) };
}

export const CORES = findCores();

/** Keeps the runner's own work off the measured core. */
export function leaveMeasuredCore() {
  if (CORES) spawnSync('taskset', ['-acp', String(CORES.load), String(process.pid)]);
}

/** Starts `command`, on the `'measured'` core, the `'load'` core or any, and resolves when it is ready. */
export async function startActor(name, command, core) {
  const [file, ...args] = CORES && core ? ['taskset', '-c', String(CORES[core]), ...command] : command;
  const child = spawn(file, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  const exited = once(child, 'exit');
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  // A child that has died is reported by `answer`.
  child.stdin.on('error', () => {});

  async function within(promise) {
    const timer = setTimeout(() => child.kill('SIGKILL'), PATIENCE_MS);
    return promise.finally(() => clearTimeout(timer));
  }
  async function answer() {
    const { value, done } = await within(lines.next());
    if (done) throw new Error(`${name} ended (${(await exited).find((how) => how !== null)}) without an answer`);
    return JSON.parse(value);
  }
  return {
    ...(await answer()),
    name,
    pid: child.pid,
    ask(verb, details) {
      child.stdin.write(`${JSON.stringify({ verb, ...details })}\n`);
      return answer();
    },
    async stop() {
      child.stdin.end();
      await within(exited);
    },
  };
}
