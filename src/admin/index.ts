import type { Server } from '../server/server.js';
import { type Admin, type AdminOptions, serveAdmin } from './http.js';
import { Monitor } from './monitor.js';

export type { Admin, AdminOptions };

/** A worker from `connectWorker`. */
interface NatsWorker {
  start(): Promise<void>;
  replayDeadLetters(): Promise<number>;
}

/** Serves the dashboard, metrics, health checks, connections and CPU profiles of a server or a NATS worker. */
export async function startAdmin(server: Server | NatsWorker, options: AdminOptions = {}): Promise<Admin> {
  const monitor = new Monitor(server);
  try {
    const { port, close } = await serveAdmin(monitor, options);
    return {
      port,
      close() {
        monitor.close();
        return close();
      },
    };
  } catch (error) {
    monitor.close();
    throw error;
  }
}
