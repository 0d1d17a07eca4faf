import { createServer } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { checkKeys, ignore, TagwireError } from '../errors.js';
import { addressOf } from '../platform/node/address.js';
import { bind } from '../platform/node/bind.js';
import { readOpening } from '../server/opening.js';
import { parseProxyHeader } from '../server/proxy-header.js';
import { opensWith, PROXY_V1, PROXY_V2 } from '../wire/diagnose.js';
import { Access, refuse } from './access.js';
import { missingAssets } from './assets.js';
import { AdminRoutes } from './routes.js';
import type { AdminBackend } from './snapshot.js';
import { AdminSockets } from './sockets.js';

export interface AdminOptions {
  /** 9998 by default; 0 picks a free one. */
  port?: number | undefined;
  /** Loopback by default. Any other address needs a `token`. */
  host?: string | undefined;
  /** Demanded as `Authorization: Bearer TOKEN` on all but `/healthz` and `/readyz`. */
  token?: string | undefined;
  /** Further DNS names that clients reach it by. It needs a `token`. */
  allowedHosts?: readonly string[] | undefined;
  /** Lets whoever may see the dashboard also read a connection's messages, and close it. Off by default. */
  manage?: boolean | undefined;
}

/** A running admin server. */
export interface Admin {
  readonly port: number;
  /** Stops listening, and ends its connections and any profile. Call it after the server's `shutdown`. */
  close(): Promise<void>;
}

const DEFAULT_PORT = 9998;

const HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};

/** A balancer that sends PROXY headers sends one with its health checks too. What it says is not used. */
function skipProxyHeader(bytes: Buffer): { size: number } | undefined {
  return opensWith(bytes, PROXY_V1) === false && opensWith(bytes, PROXY_V2) === false
    ? { size: 0 }
    : parseProxyHeader(bytes);
}

/** Serves the admin routes from a backend, which may be one monitor or the sum of many. */
export async function serveAdmin(backend: AdminBackend, options: AdminOptions = {}): Promise<Admin> {
  if (typeof options !== 'object' || options === null) {
    throw new TagwireError('bad_option', 'startAdmin takes an object of options, such as { port: 9998 }');
  }
  checkKeys(options, ['port', 'host', 'token', 'allowedHosts', 'manage'], 'startAdmin');
  const { manage = false } = options;
  if (typeof manage !== 'boolean') refuse('manage must be true or false');
  const address = addressOf({ host: options.host, port: options.port ?? DEFAULT_PORT });
  const routes = new AdminRoutes(backend, new Access(address.host, options.token, options.allowedHosts), manage);
  const sockets = new AdminSockets();

  // `bind` listens on both loopback addresses. A server that is handed its sockets has no deadlines but those of `AdminSockets`.
  const http = createServer(async (request, response) => {
    const gone = new AbortController();
    response.once('close', () => gone.abort());
    sockets.markBusy(request.socket);
    const { status, type, body, headers } = await routes.respond(request, gone.signal);
    const isWhole = typeof body === 'string' || Buffer.isBuffer(body);
    const length = isWhole && { 'content-length': Buffer.byteLength(body) };
    response.writeHead(status, { ...HEADERS, ...headers, 'content-type': type, ...length });
    if (isWhole) response.end(body);
    // It fails when the reader leaves, which is how a tail usually ends.
    else await pipeline(body, response).catch(ignore);
    sockets.markIdle(request.socket);
  });

  const accept = (socket: Socket): void => {
    sockets.add(socket.on('error', ignore));
    readOpening(socket, skipProxyHeader).then(
      () => {
        http.emit('connection', socket);
        socket.resume();
      },
      () => socket.destroy(),
    );
  };

  const listeners = await bind(address, accept).catch(({ message, cause }: TagwireError) => {
    throw new TagwireError('listen_failed', `the admin server ${message.replace('--port', '--admin-port')}`, { cause });
  });
  // A failed accept costs one request, and must not end the process that is being watched.
  for (const listener of listeners) listener.on('error', ignore);
  // Metrics and health checks work without the dashboard's files.
  const missing = missingAssets();
  if (missing) process.emitWarning(missing, 'TagwireWarning');

  return {
    port: (listeners[0].address() as AddressInfo).port,
    async close() {
      const closed = listeners.map((listener) => new Promise((resolve) => listener.close(resolve)));
      sockets.close();
      await Promise.all(closed);
    },
  };
}
