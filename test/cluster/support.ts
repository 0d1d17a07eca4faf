import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'tagwire/client';
import { onTestFinished } from 'vitest';
import { recorder, until } from '../support/sockets.js';

export const sighting = (name) => ({ name, longitude: 0, latitude: 0 });

export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'tagwire-cluster-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function dial(address) {
  const client = await connect({ ...address, logger: recorder().logger });
  onTestFinished(() => client.destroy());
  return client;
}

/** Runs Node in a process group of its own, which is killed when the test ends. `signalAll` is what Ctrl-C does. */
export function launch(args, options = {}) {
  const child = spawn(process.execPath, args, { detached: true, ...options });
  const text = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name]?.setEncoding('utf8').on('data', (chunk) => {
      text[name] += chunk;
    });
  }
  const signalAll = (signal) => process.kill(-child.pid, signal);
  onTestFinished(() => {
    try {
      signalAll('SIGKILL');
    } catch {
      // They have all ended.
    }
  });
  const lines = (name) => text[name].split('\n').slice(0, -1);
  const all = (name, pattern) =>
    lines(name)
      .map((line) => JSON.parse(line))
      .filter(({ msg = '' }) => msg.match(pattern));
  return {
    child,
    text,
    lines,
    all,
    signalAll,
    /** Waits for the `count`th JSON line whose `msg` matches. */
    nth: (name, pattern, count = 1) => until(() => all(name, pattern)[count - 1]),
    exited: once(child, 'close').then(([code]) => code),
  };
}
