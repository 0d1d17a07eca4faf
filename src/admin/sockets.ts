import type { Socket } from 'node:net';

/** Within the descriptors that the default `maxConnections` leaves free. */
const MOST_SOCKETS = 64;
/** How long a client has to read a response and send its next request. */
const IDLE_MS = 30_000;

/** Bounds the admin server's sockets, in number and in how long each may be idle. */
export class AdminSockets {
  readonly #open = new Set<Socket>();
  /** The sockets with no request in progress, the longest idle first. */
  readonly #idle = new Map<Socket, NodeJS.Timeout>();

  add(socket: Socket): void {
    this.#open.add(socket.once('close', () => this.#drop(socket)));
    this.markIdle(socket);
    // The longest idle socket is closed, not the newest, so that silent sockets cannot keep a health check out.
    if (this.#open.size > MOST_SOCKETS) this.#drop(this.#idle.keys().next().value as Socket);
  }

  markBusy(socket: Socket): void {
    clearTimeout(this.#idle.get(socket));
    this.#idle.delete(socket);
  }

  markIdle(socket: Socket): void {
    this.markBusy(socket);
    if (!this.#open.has(socket)) return;
    const timer = setTimeout(() => this.#drop(socket), IDLE_MS);
    this.#idle.set(socket, timer);
  }

  close(): void {
    for (const socket of this.#open) this.#drop(socket);
  }

  #drop(socket: Socket): void {
    this.markBusy(socket);
    this.#open.delete(socket);
    socket.destroy();
  }
}
