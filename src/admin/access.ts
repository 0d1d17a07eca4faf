import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { BlockList, isIP, isIPv6 } from 'node:net';
import { hostname } from 'node:os';
import { TagwireError } from '../errors.js';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

function isLoopback(host: string): boolean {
  return host === 'localhost' || (isIP(host) !== 0 && LOOPBACK.check(host, isIPv6(host) ? 'ipv6' : 'ipv4'));
}

/** Digests have one length, so comparing them gives away neither the token nor its length. */
const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

export function refuse(why: string): never {
  throw new TagwireError('bad_option', why);
}

/**
 * Decides who may use the admin server. The token travels only in a header that a page must add by itself, never in a cookie or as Basic
 * credentials, which a browser would attach to another site's requests too.
 */
export class Access {
  readonly #token: Buffer | undefined;
  readonly #exposed: boolean;
  readonly #names: Set<string>;

  constructor(host: string | undefined, token: string | undefined, allowedHosts: readonly string[] = []) {
    if (host !== undefined && typeof host !== 'string') refuse('host must be a name or an address, as a string');
    if (token !== undefined && !(typeof token === 'string' && /^[!-~]+$/.test(token))) {
      refuse('token must be printable ASCII, not empty, with no space or line break; try `openssl rand -hex 32`');
    }
    if (
      !(Array.isArray(allowedHosts) && allowedHosts.every((name) => typeof name === 'string' && /^[\w.-]+$/.test(name)))
    ) {
      refuse('allowedHosts must be a list of host names, with no scheme, port or wildcard');
    }
    this.#exposed = host !== undefined && !isLoopback(host);
    if (token === undefined && (this.#exposed || allowedHosts.length > 0)) {
      const what = this.#exposed ? `listen on ${host}` : 'answer to allowedHosts';
      refuse(
        `the admin server needs a token to ${what}; give one (--admin-token-file or TAGWIRE_ADMIN_TOKEN), or keep it to loopback`,
      );
    }
    this.#token = token === undefined ? undefined : digest(token);
    const own = this.#exposed ? [host as string, hostname()] : [];
    this.#names = new Set([...own, ...allowedHosts].map((name) => name.toLowerCase()));
  }

  /**
   * Against DNS rebinding, where a page's own name is pointed at this server. Any port will do, as a tunnel changes it.
   * A request with no Host is a balancer's check, never a browser's.
   */
  knowsHost({ host }: IncomingHttpHeaders): boolean {
    if (host === undefined) return true;
    const [, bracketed, plain] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d+)?$/.exec(host.toLowerCase()) ?? [];
    const name = bracketed ?? plain ?? '';
    return isLoopback(name) || this.#names.has(name) || (this.#exposed && isIP(name) !== 0);
  }

  hasToken({ authorization = '' }: IncomingHttpHeaders): boolean {
    if (this.#token === undefined) return true;
    return timingSafeEqual(digest(/^Bearer +(.*)$/i.exec(authorization)?.[1] ?? ''), this.#token);
  }
}

/** Whether a browser sent this for some other page, which includes one on another port of this machine. */
export function isCrossSite({ 'sec-fetch-site': site, origin, host }: IncomingHttpHeaders): boolean {
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  return origin !== undefined && origin.replace(/^https?:\/\//, '') !== host;
}
