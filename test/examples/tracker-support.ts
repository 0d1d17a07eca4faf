import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { onTestFinished } from 'vitest';
import { Store } from '../../examples/tracker/store.js';
import { createTracker } from '../../examples/tracker/tracker.js';
import { startWeb } from '../../examples/tracker/web.js';
import { runExample } from './run-example.js';

export const sighting = (name, more = {}) => ({ name, latitude: 48.86, longitude: 2.35, ...more });
export const recordsIn = (path) =>
  readFileSync(path, 'utf8')
    .trim()
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
export const namesOf = (records) => records.map(({ name }) => name);

export function dataFile() {
  const folder = mkdtempSync(join(tmpdir(), 'tracker-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, 'sightings.jsonl');
}

async function reach(port, url) {
  const dial = async () => {
    const client = await connect({ port });
    onTestFinished(() => client.destroy());
    return client;
  };
  const client = await dial();
  return {
    port,
    url,
    client,
    dial,
    /** Sends sightings, and resolves with their confirmation. */
    async report(sightings) {
      for (const each of sightings) if (!client.send(ZombieSighting, each)) await client.drained();
      return client.flush();
    },
    recent: async (query = '') => (await fetch(`${url}sightings${query}`)).json(),
  };
}

/** The tracker's parts, in this process. */
export async function startTracker(data = dataFile()) {
  const store = await Store.open(data);
  const server = createTracker(store, () => {});
  const { port } = await server.listen({ port: 0 });
  const web = await startWeb(store, 0);
  onTestFinished(async () => {
    web.close();
    await server.shutdown({ timeoutMs: 0 });
    await store.close();
  });
  return { data, store, server, web, ...(await reach(port, `http://127.0.0.1:${web.port}/`)) };
}

/** What `npm start` runs, on free ports unless `args` says otherwise. */
export function runTracker(data, args = [], before = []) {
  const ports = ['--port', '0', '--web-port', '0', '--admin-port', '0'];
  return runExample('tracker', [...ports, '--data', data, ...args], before);
}

export async function spawnTracker(data, args = [], before = []) {
  const program = runTracker(data, args, before);
  const [, port, url] = await program.said(/listening on localhost:(\d+)\n +Map +(\S+)\n/);
  return { program, ...(await reach(Number(port), url)) };
}
