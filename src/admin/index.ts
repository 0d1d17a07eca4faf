import type { Server } from '../server/server.js';
import { type Admin, type AdminOptions, serveAdmin } from './http.js';
import { Probe } from './probe.js';

export type { Admin, AdminOptions };

/** Serves a server's dashboard, metrics, health checks, running tasks and CPU profiles over HTTP. */
export async function startAdmin(server: Server, options: AdminOptions = {}): Promise<Admin> {
  const probe = new Probe(server);
  try {
    const { port, close } = await serveAdmin(probe, options);
    return {
      port,
      close() {
        probe.close();
        return close();
      },
    };
  } catch (error) {
    probe.close();
    throw error;
  }
}
