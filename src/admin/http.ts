import { createServer } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { checkKeys, ignore, TagwireError } from '../errors.js';
import { addressOf } from '../platform/node/address.js';
import { bind } from '../platform/node/bind.js';
import { Access } from './access.js';
import { missingAssets } from './assets.js';
import { Router } from './routes.js';
import type { Source } from './snapshot.js';
import { Sockets } from './sockets.js';

export interface AdminOptions {
  /** 9998 by default; 0 picks a free one. */
  port?: number | undefined;
  /** Loopback by default. Any other address needs a `token`. */
  host?: string | undefined;
  /** Demanded as `Authorization: Bearer TOKEN` on all but `/healthz` and `/readyz`. */
  token?: string | undefined;
  /** Further DNS names that clients reach it by. It needs a `token`. */
  allowedHosts?: readonly string[] | undefined;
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

/** Serves the admin routes from a source, which may be one probe or the sum of many. */
export async function serveAdmin(source: Source, options: AdminOptions = {}): Promise<Admin> {
  if (typeof options !== 'object' || options === null) {
    throw new TagwireError('bad_option', 'startAdmin takes an object of options, such as { port: 9998 }');
  }
  checkKeys(options, ['port', 'host', 'token', 'allowedHosts'], 'startAdmin');
  const address = addressOf({ host: options.host, port: options.port ?? DEFAULT_PORT });
  const router = new Router(source, new Access(address.host, options.token, options.allowedHosts));
  const sockets = new Sockets();

  // `bind` listens on both loopback addresses. A server that is handed its sockets has no deadlines but those of `Sockets`.
  const http = createServer(async (request, response) => {
    const gone = new AbortController();
    response.once('close', () => gone.abort());
    sockets.answering(request.socket);
    const { status, type, body, headers } = await router.answer(request, gone.signal);
    sockets.waiting(request.socket);
    response.writeHead(status, {
      ...HEADERS,
      ...headers,
      'content-type': type,
      'content-length': Buffer.byteLength(body),
    });
    response.end(body);
  });

  const accept = (socket: Socket): void => {
    http.emit('connection', socket);
    sockets.add(socket);
  };

  const listeners = await bind(address, accept).catch(({ message, cause }: TagwireError) => {
    throw new TagwireError('listen_failed', `the admin server ${message.replace('--port', '--admin-port')}`, { cause });
  });
  // A failed accept costs one request, and must not end the process that is being watched.
  for (const listener of listeners) listener.on('error', ignore);
  // Metrics and health checks work without them.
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
