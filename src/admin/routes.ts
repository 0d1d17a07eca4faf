import type { IncomingMessage } from 'node:http';
import { suggest, TagwireError, toError } from '../errors.js';
import { peerOf } from '../server/connection.js';
import { type Access, isCrossSite, refuse } from './access.js';
import { type Answer, JSON_TYPE, json, type Route, text } from './answers.js';
import { ASSET_NAMES, readAsset } from './assets.js';
import { ConnectionRoutes } from './connection-routes.js';
import { BOUNDS } from './histogram.js';
import { METRICS_TYPE, renderMetrics } from './metrics.js';
import type { ProfileRequest, Source } from './snapshot.js';

const LONGEST_PROFILE_SECONDS = 300;

const file = async (name: string): Promise<Answer> => ({ status: 200, ...(await readAsset(name)) });

/** A request only ever picks from this list, and never names a path. */
const ASSETS = new Map<string, Route>(ASSET_NAMES.map((name) => [`/assets/${name}`, () => file(name)]));

function profileRequestOf(query: URLSearchParams): ProfileRequest {
  for (const key of query.keys())
    if (key !== 'seconds' && key !== 'worker') refuse('a profile takes only seconds and worker');
  const [seconds, worker] = [Number(query.get('seconds') ?? 10), query.get('worker')];
  if (!(seconds > 0 && seconds <= LONGEST_PROFILE_SECONDS)) {
    refuse(`seconds must be a number above 0, and at most ${LONGEST_PROFILE_SECONDS}`);
  }
  if (worker !== null && !/^\d{1,9}$/.test(worker)) refuse("worker must be a worker's number");
  return { seconds, worker: worker === null ? undefined : Number(worker) };
}

/** Decides the answer to each request. It knows nothing of sockets. */
export class Router {
  readonly #source: Source;
  readonly #access: Access;
  readonly #manage: boolean;
  readonly #connections: ConnectionRoutes;
  #profiling = false;

  /** These tell nothing about the traffic, and are asked for by balancers and browsers that cannot send a token. */
  readonly #open = new Map<string, Route>([
    ['/healthz', () => text(200, 'ok')],
    ['/readyz', async () => ((await this.#source.snapshot()).ready ? text(200, 'ready') : text(503, 'not ready'))],
    ...ASSETS,
  ]);

  readonly #guarded = new Map<string, Route>([
    ['/', () => file('index.html')],
    [
      '/metrics',
      async () => ({ status: 200, type: METRICS_TYPE, body: await renderMetrics(await this.#source.snapshot()) }),
    ],
    ['/stats', async () => json({ ...(await this.#source.snapshot()), bucketSeconds: BOUNDS, manage: this.#manage })],
    ['/debug/tasks', async () => json(await this.#source.tasks())],
    ['/debug/profile', (query, signal) => this.#profile(profileRequestOf(query), signal)],
  ]);

  constructor(source: Source, access: Access, manage: boolean) {
    this.#manage = manage;
    this.#connections = new ConnectionRoutes(source, manage);
    this.#source = source;
    this.#access = access;
  }

  /** Never rejects. The signal aborts when the client has gone. */
  async answer(request: IncomingMessage, signal: AbortSignal): Promise<Answer> {
    try {
      return await this.#route(request, signal);
    } catch (thrown) {
      const isBadRequest = thrown instanceof TagwireError && thrown.code === 'bad_option';
      return text(isBadRequest ? 400 : 503, toError(thrown).message);
    }
  }

  async #route({ url = '/', method = 'GET', headers, socket }: IncomingMessage, signal: AbortSignal): Promise<Answer> {
    const [, path, query] = /^([^?]*)(.*)$/s.exec(url) as string[];
    if (!this.#access.knowsHost(headers)) {
      return text(403, "the Host header is not this server's; use its address, or add the name to allowedHosts");
    }
    // Another site may link to the dashboard, which it can neither read nor frame.
    if (path !== '/' && isCrossSite(headers)) return text(403, 'requests from other sites are refused');

    const special = this.#connections.find(path);
    const route = special?.route ?? this.#open.get(path) ?? this.#guarded.get(path);
    if (route === undefined) {
      const paths = ['/healthz', '/readyz', ...this.#guarded.keys(), '/connections'];
      return text(404, `there is no such page${suggest(path, paths) || `; try ${paths.join(', ')}`}`);
    }
    const methods = special?.methods ?? (path === '/debug/profile' ? ['GET'] : ['GET', 'HEAD']);
    if (!methods.includes(method)) return { ...text(405, `use ${methods[0]}`), headers: { allow: methods.join(', ') } };
    if (this.#open.has(path) || this.#access.hasToken(headers)) {
      return route(new URLSearchParams(query), signal, peerOf(socket));
    }

    // The page holds no data, and asks for the token itself.
    const refusal =
      path === '/' ? await file('index.html') : text(401, 'send the token as "Authorization: Bearer TOKEN"');
    return { ...refusal, status: 401, headers: { 'www-authenticate': 'Bearer realm="tagwire"' } };
  }

  async #profile(request: ProfileRequest, signal: AbortSignal): Promise<Answer> {
    if (this.#profiling) return text(409, 'a profile is being taken already; ask again when it is done');
    this.#profiling = true;
    try {
      const body = await this.#source.profile(request, signal);
      const name = `tagwire-${new Date().toISOString().replace(/[-:]|\.\d+/g, '')}.cpuprofile`;
      return {
        status: 200,
        type: JSON_TYPE,
        body,
        headers: { 'content-disposition': `attachment; filename="${name}"` },
      };
    } finally {
      this.#profiling = false;
    }
  }
}
