import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { TagwireError } from '../errors.js';
import { type Address, KEEP_ALIVE_MS, showAddress } from '../transport/address.js';
import type { ClientTlsOptions } from './options.js';

/** Opens a stream to the server. Rejects with `connect_failed`. */
export type Dial = (signal: AbortSignal) => Promise<Duplex>;

const UNTRUSTED = "the server's certificate is not trusted; give its authority as tls.ca (--tls-ca)";
const NO_SERVER = 'nothing is listening there; start the server, or check the address';
const ADVICE: Record<string, string> = {
  ECONNREFUSED: NO_SERVER,
  ENOENT: NO_SERVER,
  ENOTFOUND: 'the host name is unknown; check its spelling',
  ECONNRESET: 'the server closed the connection at once; check that both sides agree on TLS',
  ERR_SSL_WRONG_VERSION_NUMBER: 'the server is not using TLS',
  DEPTH_ZERO_SELF_SIGNED_CERT: UNTRUSTED,
  SELF_SIGNED_CERT_IN_CHAIN: UNTRUSTED,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: UNTRUSTED,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: UNTRUSTED,
};

/** The client's side of a handshake, over a stream that is already open. */
export async function startTls(
  stream: Duplex,
  { host = 'localhost' }: Address,
  options: ClientTlsOptions,
  signal: AbortSignal,
): Promise<Duplex> {
  const tls = await import('node:tls');
  const secure = tls.connect({ servername: isIP(host) ? undefined : host, ...options, host, socket: stream });
  await once(secure.on('error', ignore), 'secureConnect', { signal });
  return secure;
}

export function dialerOf(address: Address, tls: boolean | ClientTlsOptions | undefined): Dial {
  const { host = 'localhost', port, path } = address;
  return async (signal) => {
    const tcp = { host, port, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    const socket: Socket = connect({ ...(path === undefined ? tcp : { path }), allowHalfOpen: true });
    try {
      await once(socket.on('error', ignore), 'connect', { signal });
      return tls ? await startTls(socket, address, tls === true ? {} : tls, signal) : socket;
    } catch (thrown) {
      socket.destroy();
      // For `localhost`, Node tries two addresses and throws an AggregateError with no message.
      const cause: NodeJS.ErrnoException = signal.aborted
        ? signal.reason
        : ((thrown as AggregateError).errors?.[0] ?? thrown);
      const why = ADVICE[cause.code ?? ''] ?? cause.message;
      throw new TagwireError('connect_failed', `cannot connect to ${showAddress(address)}: ${why}`, { cause });
    }
  };
}

function ignore(): void {}
