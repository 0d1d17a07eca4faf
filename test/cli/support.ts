import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { until } from '../support/sockets.js';

export const fromRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const BIN = fromRoot('dist/cli/bin.js');
/** The flags for test/support/messages.proto. */
export const PROTO = ['--proto', fromRoot('test/support/messages.proto')];
export const cert = (name) => fromRoot(`test/support/certs/${name}`);

export const jsonLines = (text) =>
  text
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));

/** A folder with these files in it, which is removed when the test ends. */
export function folder(files = {}) {
  const path = mkdtempSync(join(tmpdir(), 'tagwire-cli-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), content);
  }
  return path;
}

/** Starts the built command. `unread` names the outputs that nobody reads until `read(name)`. */
export function launch(args, { command = [process.execPath, BIN], unread = [], stdin = 'pipe', ...options } = {}) {
  const [program, ...rest] = [...command, ...args].map(String);
  const child = spawn(program, rest, { stdio: [stdin, 'pipe', 'pipe'], ...options });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdin?.on('error', () => {});
  const chunks = { stdout: [], stderr: [] };
  const read = (name) => child[name].on('data', (chunk) => chunks[name].push(chunk)).resume();
  for (const name of ['stdout', 'stderr']) if (!unread.includes(name)) read(name);
  const text = (name) => Buffer.concat(chunks[name]).toString();
  const done = once(child, 'close').then(([code]) => ({
    code,
    bytes: Buffer.concat(chunks.stdout),
    stdout: text('stdout'),
    stderr: text('stderr'),
    get lines() {
      return jsonLines(text('stdout'));
    },
  }));
  return {
    child,
    done,
    read,
    stderr: () => text('stderr'),
    lines: () => jsonLines(text('stdout')),
    logs: () => jsonLines(text('stderr')),
    stop: (signal = 'SIGTERM') => child.kill(signal) && done,
  };
}

/** Runs the command to its end. */
export function tagwire(args, { input = undefined, ...options } = {}) {
  const running = launch(args, { stdin: input === undefined ? 'ignore' : 'pipe', ...options });
  running.child.stdin?.end(input);
  return running.done;
}

/** Starts `serve` or `proxy` on a free port, and waits until it listens. */
export async function listening(args, options = {}) {
  const running = launch(args.includes('--path') ? args : [...args, '--port', 0], options);
  const ready = () => running.logs().find(({ msg }) => msg === 'listening');
  await until(() => ready() || running.child.exitCode !== null);
  if (!ready()) throw new Error((await running.done).stderr);
  return { ...running, port: ready().port };
}

/** A server that is not tagwire. `received()` is all that it has read. */
export async function plainServer(onSocket = (socket) => void socket.on('end', () => socket.end())) {
  const chunks = [];
  const sockets = [];
  const server = net.createServer({ allowHalfOpen: true }, (socket) => {
    sockets.push(socket.on('error', () => {}).on('data', (chunk) => chunks.push(chunk)));
    onSocket(socket);
  });
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { server, sockets, port: server.address().port, received: () => Buffer.concat(chunks) };
}

export async function dial(port) {
  const socket = net.connect({ port, host: '127.0.0.1', allowHalfOpen: true }).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  const chunks = [];
  socket.on('data', (chunk) => chunks.push(chunk));
  const ended = new Promise((resolve) => socket.on('end', resolve).on('close', resolve));
  await once(socket, 'connect');
  return Object.assign(socket, { ended, received: () => Buffer.concat(chunks) });
}

/** Writes bytes and half-closes, and gives what came back before the other side closed. */
export async function exchange(port, bytes) {
  const socket = await dial(port);
  socket.end(bytes);
  await socket.ended;
  return socket.received();
}

/** Writes a piece over and over until the socket stops taking it, and gives the number of writes. */
export async function writeUntilStalled(socket, piece, most) {
  for (let writes = 1; writes <= most; writes++) {
    if (socket.write(piece)) continue;
    const drained = await once(socket, 'drain', { signal: AbortSignal.timeout(700) }).catch(() => false);
    if (!drained) return writes;
  }
  throw new Error('the writer was never slowed');
}
