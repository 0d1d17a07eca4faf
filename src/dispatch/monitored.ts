import type { Delivery } from './delivery.js';
import type { Dispatcher } from './dispatcher.js';
import type { Failure } from './handler.js';

/** Who sent a message. */
export interface Peer {
  readonly remoteAddress?: string | undefined;
  readonly remotePort?: number | undefined;
  readonly key?: string | undefined;
}

/** What an admin server needs of something that runs handlers: a server, or a NATS worker. */
export interface Monitored {
  readonly dispatcher: Dispatcher;
  readonly observers: Set<{ failed?(failure: Failure<Peer>): void }>;
  isReady(): boolean;
  senderOf(delivery: Delivery): Peer;
  /** Only a NATS worker has these. */
  natsStats?(): { retries: number; partitions: number[] };
}

/** The method by which a NATS worker gives its `Monitored`, so that neither folder imports the other. */
export const MONITORED: unique symbol = Symbol('tagwire.monitored');
