import { readFileSync } from 'node:fs';
import { until } from './sockets.js';

const loopback = (port) => `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;

/**
 * The seconds until the next keep-alive probe at each end of a loopback connection, or `'off'`. Linux only.
 * The kernel's list is no snapshot: while other sockets open and close, a read may repeat a row or leave one out.
 */
export async function keepAliveOf(serverPort, clientPort) {
  const secondsAt = (near, far) => {
    const row = readFileSync('/proc/net/tcp', 'utf8')
      .split('\n')
      .map((line) => line.trim().split(/\s+/))
      .find(([, local, remote]) => local === loopback(near) && remote === loopback(far));
    // Timer 00 is none, and 02 is keep-alive, in hundredths of a second. Any other waits for an acknowledgement.
    const [timer, left] = row?.[5].split(':') ?? [];
    return timer === '00' ? 'off' : timer === '02' && Number.parseInt(left, 16) / 100;
  };
  return {
    server: await until(() => secondsAt(serverPort, clientPort)),
    client: await until(() => secondsAt(clientPort, serverPort)),
  };
}
