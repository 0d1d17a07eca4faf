import { addressOf } from '../transport/address.js';
import type { Client } from './client.js';
import { dialerOf } from './dial.js';
import type { ClientOptions } from './options.js';
import { Supervisor } from './supervisor.js';

/** Connects to a server, by default on port 9999 of this machine. Rejects with `connect_failed`, or what `onConnect` threw. */
export async function connect(options: ClientOptions = {}): Promise<Client> {
  return new Supervisor(options, dialerOf(addressOf(options), options.tls)).start();
}
