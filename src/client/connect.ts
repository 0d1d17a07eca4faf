import { transportFor } from '#transport';
import type { Client } from './client.js';
import { ClientCore } from './core.js';
import { type ClientOptions, settingsOf } from './options.js';

/**
 * Connects to a server: by default on port 9999 of this machine, and with `url` over a WebSocket. Rejects with
 * `connect_failed`, or what `onConnect` threw.
 */
export async function connect(options: ClientOptions = {}): Promise<Client> {
  return new ClientCore(options, transportFor(options, settingsOf(options))).start();
}
