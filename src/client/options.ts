import { DEFAULT_MAX_DECODED_OBJECTS } from '../codec/codec.js';
import type { Failure } from '../dispatch/handler.js';
import { checkCount, checkHooks, checkKeys, checkMs } from '../errors.js';
import type { Logger } from '../platform/log.js';
import type { AddressOptions } from '../platform/node/address.js';
import type { ClientTlsOptions } from '../platform/node/dial.js';
import { WIRE_KEYS, type WireOptions } from '../wire/wire.js';
import type { Client } from './client.js';

export type { ClientTlsOptions };

export interface ReconnectOptions {
  /** The first wait, which doubles up to `maxDelayMs`; 100 ms and 5 s. Each is cut by up to half, at random. */
  minDelayMs?: number;
  maxDelayMs?: number;
  /** Failed dials in a row before the client closes for good; by default, it never does. */
  maxAttempts?: number;
}

export interface ResendOptions {
  /** The most that is kept unconfirmed; 64 MiB. `send` says to wait at a sixteenth of it, and past it throws `queue_full`. */
  maxBytes?: number;
  /** How long a frame may go without a flush behind it; 100 ms. */
  flushIntervalMs?: number;
}

export interface ClientOptions extends AddressOptions, WireOptions {
  tls?: boolean | ClientTlsOptions | undefined;
  /** `false` sends no control frames, for a server that is not tagwire. Other layouts have none. */
  control?: boolean | undefined;
  /** Dial again when the connection is lost. The first dial is not retried. */
  reconnect?: boolean | ReconnectOptions | undefined;
  /** Deliver what `send` is given at least once. It implies `reconnect`. */
  resend?: boolean | ResendOptions | undefined;
  /** Awaited on each connection before other traffic: the place to log in. Use the client that it is given. */
  onConnect?: ((client: Client) => unknown) | undefined;
  /** A connection has ended, and not by `close()`. */
  onDisconnect?: ((error: Error) => unknown) | undefined;
  /** Sees each received message that failed, and each frame that `resend` gave up on. */
  onFailure?: ((failure: Failure<Client>) => unknown) | undefined;
  /** A pino logger. By default, warnings go to stderr. */
  logger?: Logger | undefined;
  /** To connect, TLS and `onConnect` included; 10 s. */
  connectTimeoutMs?: number | undefined;
  /** As for a server: 4 MiB, 250,000 and 64 MiB. `send` throws `queue_full` past `maxWriteBytes`, 256 MiB. */
  limits?: Partial<ClientLimits> | undefined;
}

type ClientLimits = Record<'maxFrameBytes' | 'maxDecodedObjects' | 'maxBufferedBytes' | 'maxWriteBytes', number>;

/** The options with their defaults filled in. */
export interface ClientSettings extends ClientLimits {
  readonly connectTimeoutMs: number;
  readonly reconnect: Required<ReconnectOptions> | undefined;
  readonly resend: Required<ResendOptions> | undefined;
}

const MIB = 1024 * 1024;
const KEYS =
  'host port path tls control reconnect resend onConnect onDisconnect onFailure logger connectTimeoutMs limits';

function filled<T extends Record<string, number>>(what: string, given: boolean | Partial<T>, usual: T): T {
  const options: Partial<T> = typeof given === 'boolean' ? {} : given;
  checkKeys(options, Object.keys(usual), what);
  const entries = Object.entries(usual).map(([name, value]) => {
    const check = name.endsWith('Ms') ? checkMs : checkCount;
    return [name, check(options[name] ?? value, `${what}.${name}`, 1)];
  });
  return Object.fromEntries(entries);
}

export function settingsOf(options: ClientOptions): ClientSettings {
  checkKeys(options, [...KEYS.split(' '), ...WIRE_KEYS], 'connect');
  checkHooks(options, ['onConnect', 'onDisconnect', 'onFailure']);
  const { resend, reconnect = Boolean(resend), limits = {} } = options;
  return {
    ...filled('limits', limits, {
      maxFrameBytes: 4 * MIB,
      maxDecodedObjects: DEFAULT_MAX_DECODED_OBJECTS,
      maxBufferedBytes: 64 * MIB,
      maxWriteBytes: 256 * MIB,
    }),
    connectTimeoutMs: checkMs(options.connectTimeoutMs ?? 10_000, 'connectTimeoutMs', 1),
    reconnect: reconnect
      ? filled('reconnect', reconnect, { minDelayMs: 100, maxDelayMs: 5000, maxAttempts: Infinity })
      : undefined,
    resend: resend ? filled('resend', resend, { maxBytes: 64 * MIB, flushIntervalMs: 100 }) : undefined,
  };
}
