import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadSchema } from 'tagwire';
import { onTestFinished } from 'vitest';
import { varint } from '../wire/support.js';

const schema = await loadSchema({
  proto: new URL('wrappers.proto', import.meta.url),
  include: new URL('../support', import.meta.url),
});

export const [Up, Down, ById, ByWideId, ByName, ByAny, Any] = 'Up Down ById ByWideId ByName ByAny google.protobuf.Any'
  .split(' ')
  .map((name) => schema.type(name));

export const delimited = (...payloads) =>
  Buffer.concat(payloads.flatMap((payload) => [Buffer.from(varint(payload.length)), payload]));

export const arm = ($case, value, rest = {}) => ({ body: { $case, value }, ...rest });

/** A new folder, which goes when the test ends. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'tagwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A loopback server that is not tagwire's. It gives its port. */
export async function bareServer(onSocket) {
  const sockets = [];
  const server = net.createServer((socket) => {
    sockets.push(socket.on('error', () => {}));
    onSocket(socket);
  });
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}
