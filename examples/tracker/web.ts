import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { type AddressInfo, isIP } from 'node:net';
import { extname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Store } from './store.js';

const own = (name: string): string => fileURLToPath(new URL(`public/${name}`, import.meta.url));
const installed = createRequire(import.meta.url).resolve;

const FILES = new Map([
  ['/', own('index.html')],
  ...['app.js', 'feed.js', 'map.js', 'style.css', 'icon.svg'].map((name) => [`/${name}`, own(name)] as const),
  ['/d3-array.js', join(installed('d3-array'), '../../dist/d3-array.min.js')],
  ['/d3-geo.js', join(installed('d3-geo'), '../../dist/d3-geo.min.js')],
  ['/topojson.js', join(installed('topojson-client'), '../../dist/topojson-client.min.js')],
  ['/world.json', installed('world-atlas/countries-110m.json')],
]);

const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.js': 'text/javascript',
  '.css': 'text/css',
  '.svg': 'image/svg+xml',
  '.json': 'application/json',
};

/**
 * Server-sent events: four times a second, the totals and a sample of what is new. Each browser has its own place in
 * the store, so one that stops reading is only skipped: nothing queues for it, and no sighting waits for it.
 */
function streamUpdates(store: Store, response: ServerResponse): void {
  let seen = 0;
  const update = (count: number, most: number): void => {
    if (response.writableNeedDrain) return;
    const { total, fast } = store;
    response.write(
      `data: ${JSON.stringify({ now: Date.now(), total, fast, sightings: store.latest(count, most) })}\n\n`,
    );
    seen = total;
  };
  response.writeHead(200, { 'content-type': 'text/event-stream' });
  update(2000, 2000);
  const timer = setInterval(() => update(store.total - seen, 100), 250);
  response.on('close', () => clearInterval(timer));
}

function respond(store: Store, host: string, request: IncomingMessage, response: ServerResponse): unknown {
  const send = (status: number, body: string | Buffer, type = 'text/plain'): unknown =>
    response.writeHead(status, { 'content-type': `${type}; charset=utf-8` }).end(body);
  response.setHeader('content-security-policy', "default-src 'self'").setHeader('cache-control', 'no-store');

  // Another site could otherwise point a name of its own at this machine, and read the sightings.
  const name = (request.headers.host ?? '').replace(/:\d+$|[[\]]/g, '');
  if (name !== 'localhost' && name !== host && !isIP(name)) return send(403, 'Use localhost or an IP address.\n');
  if (request.method !== 'GET' && request.method !== 'HEAD') {
    response.setHeader('allow', 'GET, HEAD');
    return send(405, "Sightings go to the tracker's TCP port, as frames.\n");
  }

  const [path, query] = (request.url ?? '/').split('?');
  if (path === '/events' && request.method === 'GET') return streamUpdates(store, response);
  if (path === '/sightings') {
    const limit = new URLSearchParams(query).get('limit') ?? '100';
    if (!/^\d+$/.test(limit) || Number(limit) > 10_000) return send(400, 'limit is a whole number up to 10000.\n');
    const { total, fast } = store;
    return send(200, JSON.stringify({ total, fast, sightings: store.latest(Number(limit)) }), TYPES['.json']);
  }
  const file = FILES.get(path);
  return file ? send(200, readFileSync(file), TYPES[extname(file)]) : send(404, 'Try / or /sightings.\n');
}

/** Serves the map at `/`, its updates at `/events`, and the latest sightings at `/sightings`. */
export async function startWeb(store: Store, port: number, host = '127.0.0.1') {
  const web = createServer((request, response) => respond(store, host, request, response));
  await once(web.listen(port, host), 'listening').catch((cause) => {
    const busy = 'it is in use; stop the program that has it, or choose another (--web-port)';
    throw new Error(`cannot serve the map on ${host}:${port}: ${cause.code === 'EADDRINUSE' ? busy : cause.message}`);
  });
  return { port: (web.address() as AddressInfo).port, close: () => web.close().closeAllConnections() };
}
