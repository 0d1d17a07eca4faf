import type { Socket } from 'node:net';

/** Within the descriptors that the default `maxConnections` leaves free. */
const MOST_SOCKETS = 64;
/** To take the last answer and send the next request. */
const PATIENCE_MS = 30_000;

/** Bounds the admin server's sockets, in number and in how long each may be idle. */
export class Sockets {
  readonly #open = new Set<Socket>();
  /** Those that no answer is being made for, the longest waiting first. */
  readonly #idle = new Map<Socket, NodeJS.Timeout>();

  add(socket: Socket): void {
    this.#open.add(socket.once('close', () => this.#drop(socket)));
    this.waiting(socket);
    // The idlest goes and not the newest, so that silent sockets cannot keep a health check out.
    if (this.#open.size > MOST_SOCKETS) this.#drop(this.#idle.keys().next().value as Socket);
  }

  answering(socket: Socket): void {
    clearTimeout(this.#idle.get(socket));
    this.#idle.delete(socket);
  }

  waiting(socket: Socket): void {
    this.answering(socket);
    if (!this.#open.has(socket)) return;
    const timer = setTimeout(() => this.#drop(socket), PATIENCE_MS);
    this.#idle.set(socket, timer);
  }

  close(): void {
    for (const socket of this.#open) this.#drop(socket);
  }

  #drop(socket: Socket): void {
    this.answering(socket);
    this.#open.delete(socket);
    socket.destroy();
  }
}
