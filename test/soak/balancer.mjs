import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** Passes each connection to one of the servers, and can make a link go silent in one direction or both. */
export class Balancer {
  /** How many links were silenced. */
  silenced = 0;
  #links = new Set();
  #sockets = new Set();
  #server;

  /** `ports` are the servers' ports. A noisy balancer flips a byte now and then. */
  async start(ports, random, isNoisy = false) {
    this.#server = createServer({ allowHalfOpen: true, noDelay: true }, (near) => {
      const far = connect({ port: random.pick(ports), host: '127.0.0.1', allowHalfOpen: true, noDelay: true });
      const link = { near, far };
      this.#links.add(link);
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        if (isNoisy) from.on('data', (bytes) => random.oneIn(30) && bytes[random.below(bytes.length)]++);
        from.on('error', () => this.#links.has(link) && to.destroy()).pipe(to);
        from.on('close', () => this.#sockets.delete(from) && to.destroyed && this.#links.delete(link));
        this.#sockets.add(from);
      }
    });
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    return this.#server.address().port;
  }

  /** Each side must find out by itself: nothing more is passed on in a silent direction, not even the end. */
  silenceOne(random) {
    const link = random.pick([...this.#links]);
    if (link === undefined) return;
    this.#links.delete(link);
    this.silenced++;
    const { near, far } = link;
    for (const from of random.pick([[near], [far], [near, far]])) from.unpipe().resume();
  }

  async stop() {
    for (const socket of this.#sockets) socket.destroy();
    this.#server.close();
  }
}
