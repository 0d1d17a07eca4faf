import type { AddressInfo, Server, Socket } from 'node:net';
import { checkKeys, ignore, peerError, TagwireError, toError } from '../errors.js';
import { type AddressOptions, addressOf } from '../transport/address.js';
import { WIRE_KEYS, Wire, type WireOptions } from '../transport/wire.js';
import { bind } from './bind.js';
import type { Origin } from './connection.js';
import { shakeHands } from './handshake.js';
import type { Hub } from './hub.js';
import { withoutMapping } from './proxy-header.js';
import { type ServerTlsOptions, TlsIdentity } from './tls.js';

export interface ListenOptions extends AddressOptions, WireOptions {
  tls?: ServerTlsOptions | undefined;
  /** Demand a PROXY header, version 1 or 2. Whoever can reach the port can then claim any address. */
  proxyProtocol?: boolean | undefined;
}

/** An address that a server listens on. */
export interface Listener {
  /** Empty and 0 for a Unix socket. */
  readonly host: string;
  readonly port: number;
  readonly path: string | undefined;
  /** Replaces the certificate for new connections. What is left out stays, and so does everything if this throws. */
  readonly setTls: (options: ServerTlsOptions) => void;
}

export function originOf({ remoteAddress, remotePort }: Partial<Socket>): Origin {
  return { remoteAddress: remoteAddress && withoutMapping(remoteAddress), remotePort };
}

/** Accepts sockets on one address, and hands them to the hub once their handshakes are done. */
export class Acceptor {
  readonly #hub: Hub;
  readonly #options: ListenOptions;
  readonly #wire: Wire;
  /** How to give up on each socket that is in its handshake. */
  readonly #shaking = new Set<(error: TagwireError) => void>();
  #identity: TlsIdentity | undefined;
  #servers: Server[] = [];

  constructor(hub: Hub, options: ListenOptions) {
    checkKeys(options, ['host', 'port', 'path', 'tls', 'proxyProtocol', ...WIRE_KEYS], 'listen');
    this.#hub = hub;
    this.#options = options;
    this.#wire = new Wire(options, 'toClient');
    this.#identity = options.tls ? new TlsIdentity(options.tls) : undefined;
  }

  async listen(): Promise<Listener> {
    const { log } = this.#hub;
    this.#servers = await bind(addressOf(this.#options), (socket) => this.#accept(socket));
    for (const server of this.#servers) {
      server.on('error', (err) =>
        log.limited('error', 'accept', () => [{ err }, 'a connection could not be accepted']),
      );
    }
    const { path } = this.#options;
    const { address = '', port = 0 } = path === undefined ? (this.#servers[0].address() as AddressInfo) : {};
    const setTls = (options: ServerTlsOptions): void => {
      if (!this.#identity) throw new TagwireError('bad_option', 'this listener was started without tls');
      this.#identity = this.#identity.renewed(options);
    };
    return { host: address, port, path, setTls };
  }

  #accept(socket: Socket): void {
    const origin = originOf(socket);
    if (this.#identity || this.#options.proxyProtocol) this.#shakeHands(socket, origin);
    else this.#hub.open(socket, this.#wire, origin);
  }

  #shakeHands(socket: Socket, origin: Origin): void {
    const hub = this.#hub;
    const { proxyProtocol = false } = this.#options;
    // Behind a balancer every socket has the same address, until its header has been read.
    const counted = proxyProtocol ? undefined : origin.remoteAddress;
    const refusal = hub.census.enter(counted);
    if (refusal !== undefined) {
      hub.turnAway(socket, origin, refusal);
      return;
    }
    const end = (): boolean => {
      clearTimeout(timer);
      if (this.#shaking.has(giveUp)) hub.census.leave(counted);
      return this.#shaking.delete(giveUp);
    };
    const giveUp = (error: TagwireError): void => {
      if (end()) hub.turnAway(socket, origin, error);
    };
    const ms = hub.limits.handshakeTimeoutMs;
    const late = (): void => giveUp(peerError('handshake_timeout', `the PROXY header or TLS took over ${ms} ms`));
    const timer = ms < Infinity ? setTimeout(late, ms) : undefined;
    this.#shaking.add(giveUp);
    shakeHands(socket.on('error', ignore), origin, proxyProtocol, this.#identity).then(
      (stream) => (end() ? hub.open(stream, this.#wire, origin) : stream.destroy()),
      (thrown) => giveUp(thrown instanceof TagwireError ? thrown : peerError('tls_failed', toError(thrown).message)),
    );
  }

  close(): void {
    for (const server of this.#servers.splice(0)) server.close();
    for (const giveUp of this.#shaking) giveUp(peerError('shutdown', 'the server is shutting down'));
  }
}
