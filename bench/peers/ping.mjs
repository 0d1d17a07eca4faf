import { join } from 'node:path';
import { importBuild } from '../lib/build.mjs';
import { PROTO } from '../lib/paths.mjs';

/** The request type, for tagwire's server and client. */
export async function loadPing() {
  const { loadSchema } = await importBuild('tagwire');
  const options = { ids: { 'bench.Ping': 1, 'bench.Pong': 2 }, replies: { 'bench.Ping': 'bench.Pong' } };
  return (await loadSchema({ proto: join(PROTO, 'bench.proto'), ...options })).type('bench.Ping');
}
