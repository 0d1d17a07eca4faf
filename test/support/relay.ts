import { once } from 'node:events';
import net from 'node:net';
import { onTestFinished } from 'vitest';

/** A relay to a port. `silence` makes its present links drop what crosses them, in either direction, and stay open. */
export async function startRelay(port) {
  const links = [];
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (near) => {
    const far = net.connect({ port, host: '127.0.0.1', allowHalfOpen: true, noDelay: true });
    const link = { near, far, silent: [] };
    for (const [direction, from, to] of [
      ['up', near, far],
      ['down', far, near],
    ]) {
      const unlessSilent = (pass) => (bytes) => link.silent.includes(direction) || pass(bytes);
      from.on('error', () => {});
      from.on(
        'data',
        unlessSilent((bytes) => to.write(bytes)),
      );
      from.on(
        'end',
        unlessSilent(() => to.end()),
      );
    }
    links.push(link);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const { near, far } of links) for (const socket of [near, far]) socket.destroy();
  });
  function silence(...directions) {
    for (const link of links) link.silent = directions;
  }
  return { port: server.address().port, links, silence };
}
