import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import type { JetStreamManager } from '@nats-io/jetstream';
import type { ConnectionOptions, Msg, MsgHdrs, NatsConnection, Subscription } from '@nats-io/transport-node';
import { printable } from '../codec/fault.js';
import { TagwireError, toError } from '../errors.js';
import { decodeText } from '../schema/text-file.js';
import type { Log } from '../transport/log.js';
import { type Fields, Names, unescapeText } from './format.js';
import type { NatsOptions } from './options.js';
import { loadPackages, type Packages } from './packages.js';

/** How long leaving waits for NATS to take the last acknowledgements and pushes. */
const FAREWELL_MS = 1000;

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

function dialOptionsOf(options: NatsOptions, urls: URL[], { core }: Packages): ConnectionOptions {
  const login = urls.find((url) => url.username !== '');
  const [first, second] = [login?.username, login?.password].map((part) => (part ? unescapeText(part) : undefined));
  const { tls, credentials } = options;
  const secure = tls || urls.some((url) => url.protocol === 'tls:');
  const password = options.password ?? second;
  return {
    servers: urls.map((url) => url.host),
    name: 'tagwire',
    user: options.user ?? (password === undefined ? undefined : first),
    pass: password,
    token: options.token ?? (password === undefined ? first : undefined),
    authenticator: credentials === undefined ? undefined : core.credsAuthenticator(credentialsOf(credentials)),
    tls: secure ? ({ ...(typeof tls === 'object' && tls) } as ConnectionOptions['tls']) : undefined,
    timeout: 10_000,
    // Once connected, it never gives up: senders wait meanwhile, and an operator can mend a password on the server.
    maxReconnectAttempts: -1,
    ignoreAuthErrorAbort: true,
    reconnectTimeWait: 500,
    pingInterval: 5000,
    noAsyncTraces: true,
  };
}

function adviceFor(reason: string): string {
  if (/authoriz|authentic|cred/i.test(reason)) return 'check the user and password, token or credentials';
  if (/tls|ssl|certificate/i.test(reason)) return 'check that the server uses TLS, and give the CA that signed it';
  return 'check the address, and that nats-server is running there with --jetstream';
}

/** A header's text, or undefined where it is absent. */
export function textOf(headers: MsgHdrs | undefined, name: string): string | undefined {
  const [value] = headers?.values(name) ?? [];
  return value === undefined ? undefined : unescapeText(value);
}

/** One process's connection to NATS, which redials for as long as it is open. */
export class Bus {
  /** Names this gateway or worker. It is new with each start. */
  readonly id = randomBytes(8).toString('hex');
  readonly names: Names;
  readonly log: Log;
  readonly nats: NatsConnection;
  readonly manager: JetStreamManager;
  online = true;

  readonly #core: Packages['core'];
  #maxPayload = 0;

  static async connect(options: NatsOptions, log: Log): Promise<Bus> {
    const urls = urlsOf(options.url);
    const packages = loadPackages();
    const dialOptions = dialOptionsOf(options, urls, packages);
    try {
      const nats = await packages.core.connect(dialOptions);
      const manager = await packages.jetstream.jetstreamManager(nats, { checkAPI: false, timeout: 3000 });
      return new Bus(packages, nats, manager, new Names(options.name), log);
    } catch (cause) {
      const reason = printable(toError(cause).message || 'no answer');
      const where = urls.map((url) => url.host).join(', ');
      throw new TagwireError('nats_failed', `cannot connect to NATS at ${where}: ${reason}; ${adviceFor(reason)}`, {
        cause,
      });
    }
  }

  private constructor({ core }: Packages, nats: NatsConnection, manager: JetStreamManager, names: Names, log: Log) {
    this.#core = core;
    this.nats = nats;
    this.manager = manager;
    this.names = names;
    this.log = log;
    this.#maxPayload = this.maxPayload;
    void this.#watch();
  }

  /** The server's limit on a message with its headers. While NATS is away, the last one known. */
  get maxPayload(): number {
    this.#maxPayload = this.nats.info?.max_payload ?? this.#maxPayload;
    return this.#maxPayload;
  }

  async #watch(): Promise<void> {
    for await (const status of this.nats.status()) {
      if (status.type === 'disconnect') {
        this.online = false;
        this.warn('nats_away', 'the connection to NATS was lost; redialling', { server: status.server });
      } else if (status.type === 'reconnect') {
        this.online = true;
        this.log.logger.info({ server: status.server }, 'connected to NATS again');
      } else if (status.type === 'error') this.warn('nats_error', `NATS says: ${status.error.message}`);
    }
  }

  warn(kind: string, message: string, fields: object = {}): void {
    this.log.limited('warn', kind, () => [fields, printable(message)]);
  }

  headers(fields: Fields): MsgHdrs {
    const headers = this.#core.headers();
    for (const name in fields) if (fields[name] !== undefined) headers.append(name, fields[name]);
    return headers;
  }

  inbox(): string {
    return this.#core.createInbox();
  }

  /** `false` means that NATS is away, and nothing was sent or kept. */
  publish(subject: string, data: Uint8Array | string, options?: { headers?: MsgHdrs; reply?: string }): boolean {
    if (!this.online || this.nats.isClosed()) return false;
    this.nats.publish(subject, data, options);
    return true;
  }

  /** The client stops reading for good if a callback throws, so what `take` throws is logged. */
  subscribe(subject: string, take: (message: Msg) => void): Subscription {
    return this.nats.subscribe(subject, {
      callback: (error, message) => {
        try {
          if (error) throw error;
          take(message);
        } catch (thrown) {
          this.warn('nats_message', `a message on ${subject} was not taken: ${toError(thrown).message}`);
        }
      },
    });
  }

  /** Resolves once NATS has read what was written, or is away. */
  async flush(): Promise<void> {
    if (this.online) await this.nats.flush().catch(() => {});
  }

  /** Waits briefly for a last step, which NATS may never answer. */
  async briefly(step: Promise<unknown>): Promise<void> {
    await Promise.race([step.catch(() => {}), delay(FAREWELL_MS, undefined, { ref: false })]);
  }

  async close(): Promise<void> {
    await this.briefly(this.flush());
    this.online = false;
    await this.briefly(this.nats.close());
    this.log.flush();
  }
}
