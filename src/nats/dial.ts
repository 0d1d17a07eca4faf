import type { ConnectionOptions, NatsConnection } from '@nats-io/transport-node';
import { printable, TagwireError, toError } from '../errors.js';
import type { Untyped } from '../schema/message-type.js';
import { decodeText } from '../schema/text-file.js';
import { unescapeText } from './format.js';
import type { NatsOptions } from './options.js';
import type { Packages } from './packages.js';

function urlsOf(given: NatsOptions['url']): URL[] {
  const texts = [given].flat().flatMap((text) => (typeof text === 'string' ? text.split(',') : ['']));
  return (texts.length > 0 ? texts : ['']).map((each) => {
    const text = each.includes('://') ? each.trim() : `nats://${each.trim()}`;
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (url?.hostname && /^(nats|tls):$/.test(url.protocol) && url.pathname.length <= 1) return url;
    // Not shown, since it may hold a password.
    throw new TagwireError('bad_option', 'the NATS url must look like nats://host:4222, or tls://host:4222');
  });
}

/** The client reads only UTF-8 with LF line ends, the last one included. */
function credentialsOf(given: string | Uint8Array): Uint8Array {
  const text = typeof given === 'string' ? given : decodeText(given);
  if (/BEGIN NATS USER JWT.*NKEY SEED/s.test(text))
    return Buffer.from(`${text.replace(/[ \t]*\r?\n|\r/g, '\n').trim()}\n`);
  throw new TagwireError('bad_option', "credentials must be the contents of a .creds file: a user's JWT and its seed");
}

/** A seed file may have comments, a public key or a frame around the seed. */
function seedOf(given: string | Uint8Array, { core }: Packages): Uint8Array {
  const seed = Buffer.from(/\bSU[A-Z2-7]{56}\b/.exec(typeof given === 'string' ? given : decodeText(given))?.[0] ?? '');
  try {
    core.nkeys.fromSeed(seed);
    return seed;
  } catch {
    throw new TagwireError('bad_option', "nkey must be a user's seed: 58 characters that start with SU");
  }
}

function authenticatorOf({ credentials, nkey }: NatsOptions, packages: Packages): ConnectionOptions['authenticator'] {
  if (credentials !== undefined) return packages.core.credsAuthenticator(credentialsOf(credentials));
  return nkey === undefined ? undefined : packages.core.nkeyAuthenticator(seedOf(nkey, packages));
}

function dialOptionsOf(options: NatsOptions, urls: URL[], packages: Packages): ConnectionOptions {
  const login = urls.find((url) => url.username !== '');
  const [first, second] = [login?.username, login?.password].map((part) => (part ? unescapeText(part) : undefined));
  const { tls } = options;
  const secure = tls || urls.some((url) => url.protocol === 'tls:');
  const password = options.password ?? second;
  return {
    servers: urls.map((url) => url.host),
    name: 'tagwire',
    user: options.user ?? (password === undefined ? undefined : first),
    pass: password,
    token: options.token ?? (password === undefined ? first : undefined),
    authenticator: authenticatorOf(options, packages),
    ...(options.inboxPrefix !== undefined && { inboxPrefix: options.inboxPrefix }),
    tls: secure ? ({ ...(typeof tls === 'object' && tls) } as ConnectionOptions['tls']) : undefined,
    timeout: 10_000,
    // Once connected, it never gives up: senders wait meanwhile, and an operator can correct a password on the server.
    maxReconnectAttempts: -1,
    ignoreAuthErrorAbort: true,
    reconnectTimeWait: 500,
    pingInterval: 5000,
    noAsyncTraces: true,
  };
}

function adviceFor(reason: string): string {
  if (/authoriz|authentic|cred/i.test(reason)) return 'check the user and password, token, nkey or credentials';
  if (/tls|ssl|certificate/i.test(reason)) return 'check that the server uses TLS, and give the CA that signed it';
  if (/timeout/i.test(reason)) return 'check the address; a server with handshake_first needs tls.handshakeFirst';
  return 'check the address, and that nats-server is running there with --jetstream';
}

/** Makes the first connection, and explains a failure. */
export async function dial(options: NatsOptions, packages: Packages, noEcho: boolean): Promise<NatsConnection> {
  const urls = urlsOf(options.url);
  const dialOptions = dialOptionsOf(options, urls, packages);
  try {
    return await packages.core.connect({ ...dialOptions, noEcho });
  } catch (cause) {
    const reason = printable(toError(cause).message || 'no answer');
    const where = urls.map((url) => url.host).join(', ');
    const why = `cannot connect to NATS at ${where}: ${reason}; ${adviceFor(reason)}`;
    throw new TagwireError('nats_failed', why, { cause });
  }
}

/**
 * Ends a link that has stopped answering pings. Before it redials, the client waits for its last write to go out, which
 * a silent server holds up until TCP gives in. It has no public way to its socket; should that move, this does nothing.
 */
export function destroySocket(nats: NatsConnection): void {
  (nats as Untyped).protocol?.transport?.socket?.destroy();
}
