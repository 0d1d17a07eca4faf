import { checkMs, TagwireError } from '../../errors.js';

export const DEFAULT_PORT = 9999;

export interface AddressOptions {
  /** Loopback by default, in IPv4 and IPv6. To a server, `0.0.0.0` is every IPv4 address, and `::` every address. */
  host?: string | undefined;
  /** 9999 by default. A server picks a free one for 0. */
  port?: number | undefined;
  /**
   * A Unix socket or a Windows pipe, in place of a host and port: at most 107 bytes, or 103 on macOS. A server removes
   * the file at shutdown. Its peers have no `remoteAddress`, so `maxConnectionsPerIp` does not apply.
   */
  path?: string | undefined;
  /**
   * How long a socket is silent before TCP probes its peer, in whole seconds; 30 s. `Infinity` is never. TCP no-delay
   * is always on.
   */
  keepAliveMs?: number | undefined;
}

type TcpOptions = { noDelay: boolean; keepAlive: boolean; keepAliveInitialDelay: number };

export interface Address extends AddressOptions {
  port: number;
}

/** The system's limit. Node 20 cuts a longer path short without a word, and so binds to another file. */
const LONGEST_PATH = process.platform === 'win32' ? Infinity : process.platform === 'linux' ? 107 : 103;

export function addressOf({ host, port, path, keepAliveMs }: AddressOptions): Address {
  // TCP counts it in seconds, and Linux up to 32,767 of them.
  if (keepAliveMs !== undefined) checkMs(keepAliveMs, 'keepAliveMs', 1000);
  if (path !== undefined && (host !== undefined || port !== undefined)) {
    throw new TagwireError('bad_option', 'give either path, or host and port, and not both');
  }
  if (path !== undefined && !(typeof path === 'string' && path !== '' && Buffer.byteLength(path) <= LONGEST_PATH)) {
    const limit = LONGEST_PATH < Infinity ? ` of at most ${LONGEST_PATH} bytes` : '';
    throw new TagwireError('bad_option', `path must be a socket's path${limit}, not ${JSON.stringify(path)}`);
  }
  if (host !== undefined && (typeof host !== 'string' || /\/|^([^:]*|\[.*\]):\d+$/.test(host))) {
    throw new TagwireError('bad_option', `host must be a name or an address alone, not ${JSON.stringify(host)}`);
  }
  if (port !== undefined && !(Number.isInteger(port) && port >= 0 && port <= 65535)) {
    throw new TagwireError('bad_option', `port must be a number from 0 to 65535, not ${JSON.stringify(port)}`);
  }
  // Node would take an empty host, as from an unset variable, to mean every address.
  return { host: host?.replace(/^\[(.*)\]$/, '$1') || undefined, port: port ?? DEFAULT_PORT, path, keepAliveMs };
}

export function tcpOptionsOf({ keepAliveMs = 30_000 }: Address): TcpOptions {
  return { noDelay: true, keepAlive: keepAliveMs < Infinity, keepAliveInitialDelay: Math.min(keepAliveMs, 32_767_000) };
}

export function showAddress({ host = 'localhost', port, path }: Address): string {
  return path ?? `${host.includes(':') ? `[${host}]` : host}:${port}`;
}
