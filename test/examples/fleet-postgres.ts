import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { onTestFinished, vi } from 'vitest';
import { needs } from '../support/programs.js';

/** Debian keeps the server's programs off the PATH. */
const DEBIAN = '/usr/lib/postgresql';
const version = existsSync(DEBIAN) && readdirSync(DEBIAN).find((name) => existsSync(join(DEBIAN, name, 'bin/initdb')));
const program = (name) => (version ? join(DEBIAN, version, 'bin', name) : name);

/** A new PostgreSQL on a socket in a folder of its own. `crash` ends it with no checkpoint, and `start` recovers it. */
export async function startPostgres(context) {
  needs(context, 'PostgreSQL', program('initdb'), '--version');
  const cwd = mkdtempSync(join(tmpdir(), 'tagwire-pg-'));
  // It refuses to run as root.
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']));
  const user = process.getuid() === 0 ? { uid: id('-u'), gid: id('-g') } : undefined;
  if (user) chownSync(cwd, user.uid, user.gid);
  const url = `postgres://fleet@/postgres?host=${cwd}&port=5432`;
  let [server, closed] = [];
  async function crash() {
    server?.kill('SIGQUIT');
    await closed;
  }
  onTestFinished(() => crash().then(() => rmSync(cwd, { recursive: true })));

  async function session() {
    const client = new pg.Client(url).on('error', () => {});
    await client.connect();
    return client;
  }
  async function query(text, ...values) {
    const client = await session();
    return (await client.query(text, values).finally(() => client.end())).rows;
  }
  async function start() {
    const flags = ['-D', 'data', '-k', cwd, '-p', '5432', '-c', 'listen_addresses='];
    server = spawn(program('postgres'), flags, { cwd, stdio: 'ignore', ...user });
    closed = once(server, 'close');
    await vi.waitFor(() => query('select 1'), { timeout: 60_000, interval: 100 });
  }
  const flags = ['-D', 'data', '-U', 'fleet', '-A', 'trust', '--no-locale', '--no-sync'];
  await promisify(execFile)(program('initdb'), flags, { cwd, ...user });
  await start();
  return { url, session, query, crash, start };
}
