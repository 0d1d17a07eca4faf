import { once } from 'node:events';
import type { Server } from 'tagwire';
import { createWebSocketStream, WebSocketServer } from 'ws';

export interface GatewayOptions {
  port: number;
  /** The pages that may connect, such as `https://app.example`. A browser lets any page dial any WebSocket. */
  origins: readonly string[];
}

/** Serves WebSocket clients with a server's handlers. Their binary messages hold the same frames as a TCP stream. */
export async function serveWebSockets(server: Server, { port, origins }: GatewayOptions): Promise<WebSocketServer> {
  const gateway = new WebSocketServer({
    host: '127.0.0.1',
    port,
    // ws gathers a whole message before tagwire's limits see any of it.
    maxPayload: 5 * 1024 * 1024,
    // Only browsers send an origin.
    verifyClient: ({ origin }: { origin?: string }) => origin === undefined || origins.includes(origin),
  });
  gateway.on('connection', (socket, request) => {
    server.attach(createWebSocketStream(socket), { remoteAddress: request.socket.remoteAddress });
  });
  await once(gateway, 'listening');
  return gateway;
}
