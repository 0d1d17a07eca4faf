import { addressOf } from '../platform/node/address.js';
import { dialerOf, transportOf } from '../platform/node/dial.js';
import type { Client } from './client.js';
import { ClientCore } from './core.js';
import type { ClientOptions } from './options.js';

/** Connects to a server, by default on port 9999 of this machine. Rejects with `connect_failed`, or what `onConnect` threw. */
export async function connect(options: ClientOptions = {}): Promise<Client> {
  const address = addressOf(options);
  return new ClientCore(options, transportOf(address, dialerOf(address, options.tls))).start();
}
