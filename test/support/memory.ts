import { Duplex } from 'node:stream';
import { createServer } from 'tagwire';
import { onTestFinished } from 'vitest';
import { recorder } from './sockets.js';

/** A server whose peers' reads are exactly the chunks that they push. */
export function inMemory(options = {}) {
  const failures = [];
  const { logger, warnings } = recorder();
  const server = createServer({
    logger,
    ...options,
    onFailure: (failure) => failures.push(failure.code) && options.onFailure?.(failure),
  });
  onTestFinished(() => server.shutdown({ timeoutMs: 0 }));
  function peer(wire) {
    const [writes, unread] = [[], []];
    const stream = new Duplex({
      read() {
        if (unread.length > 0) this.push(unread.pop());
        else this.isHungry = true;
      },
      write(chunk, _encoding, done) {
        writes.push(chunk);
        done();
      },
    });
    /** As a socket does: in reads of 64 KiB, and only while the server reads. */
    function send(bytes) {
      const reads = Array.from({ length: Math.ceil(bytes.length / 65_536) }, (_, n) => n * 65_536);
      unread.unshift(...reads.reverse().map((at) => bytes.subarray(at, at + 65_536)));
      if (stream.isHungry) stream.push(unread.pop());
      stream.isHungry = false;
    }
    const connection = server.attach(stream, wire);
    return { connection, stream, writes, unread, send, push: (...frames) => stream.push(Buffer.concat(frames)) };
  }
  return { server, failures, warnings, peer };
}
