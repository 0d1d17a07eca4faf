// The scripted server: it accepts connections, and a scenario reads and writes their frames one by one.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { fileURLToPath } from 'node:url';
import { loadSchema } from 'tagwire';
import { Channel } from 'tagwire/channel';
import { WebSocketServer } from 'ws';

const proto = ['scenario.proto', '../../proto/tagwire/v1/control.proto'];
const schema = await loadSchema({ proto: proto.map((path) => fileURLToPath(new URL(path, import.meta.url))) });

const CONTROL = 'Call Result Flush Flushed GoAway Unsupported Heartbeat Cancel Credit Closing'.split(' ');
export const IDS = Object.fromEntries([
  ...CONTROL.map((name, index) => [name, 0xffff0000 + index]),
  ...schema.types.map(({ name, id }) => [name, id]),
]);

export function header(size, id) {
  const bytes = Buffer.alloc(8);
  bytes.writeUInt32BE(size);
  bytes.writeUInt32BE(id, 4);
  return bytes;
}

export function frame(name, fields = {}) {
  const payload = schema.type(name).encode(fields);
  return Buffer.concat([header(payload.length, IDS[name]), payload]);
}

/** A Result that carries an Answer. */
export function answer({ callId }, text, more = false) {
  return frame('Result', { callId, typeId: IDS.Answer, payload: schema.type('Answer').encode({ text }), more });
}

function decode(id, payload) {
  const name = Object.keys(IDS).find((each) => IDS[each] === id);
  if (name === undefined) return { name: `a frame of type ${id}` };
  const fields = schema.type(name).decode(payload);
  if (name !== 'Call') return { name, ...fields };
  const inner = decode(fields.typeId, fields.payload);
  return { name, ...fields, carries: inner.name, text: inner.text };
}

/** The server's end of one connection. */
class Peer {
  #frames = new Channel(100_000);
  #input = Buffer.alloc(0);

  /** `write`, `end` and `destroy` act on its socket. */
  constructor(socket) {
    Object.assign(this, socket);
  }

  onData(bytes) {
    this.#input = Buffer.concat([this.#input, bytes]);
    while (this.#input.length >= 8 && this.#input.length >= 8 + this.#input.readUInt32BE()) {
      const end = 8 + this.#input.readUInt32BE();
      try {
        this.#frames.trySend(decode(this.#input.readUInt32BE(4), this.#input.subarray(8, end)));
      } catch (error) {
        this.#frames.trySend({ name: `a bad frame (${error.message})` });
      }
      this.#input = this.#input.subarray(end);
    }
  }

  onEnd() {
    this.#frames.trySend({ name: 'the end' });
  }

  /** The next frame, other than those named. */
  async read(...skipped) {
    for (;;) {
      const { value } = await this.#frames.receive();
      if (!skipped.includes(value.name)) return value;
    }
  }

  /** The next frame, which must be this one. Heartbeats may come at any time. */
  async expect(name, fields = {}) {
    const got = await this.read(name === 'Heartbeat' ? undefined : 'Heartbeat');
    assert.equal(got.name, name, `expected ${name} from the client, got ${got.name}`);
    for (const [key, value] of Object.entries(fields)) assert.equal(got[key], value, `${name} has ${key} ${got[key]}`);
    return got;
  }

  async writeByteByByte(bytes) {
    for (const byte of bytes) {
      this.write(Buffer.of(byte));
      await sleep(1);
    }
  }
}

function serveSockets(identity, accept) {
  const onSocket = (socket) => {
    const peer = accept({
      write: (bytes) => socket.write(bytes),
      end: () => socket.end(),
      destroy: () => socket.destroy(),
    });
    socket.setNoDelay().on('data', (bytes) => peer.onData(bytes));
    for (const event of ['end', 'error']) socket.on(event, () => peer.onEnd());
  };
  const options = { allowHalfOpen: true, ...identity };
  return identity ? tls.createServer(options, onSocket) : net.createServer(options, onSocket);
}

function serveWebSockets(identity, accept) {
  const server = identity ? https.createServer(identity) : http.createServer();
  new WebSocketServer({ server }).on('connection', (socket) => {
    const peer = accept({
      write: (bytes) => socket.send(bytes),
      end: () => socket.close(1000),
      destroy: () => socket.terminate(),
    });
    socket.on('message', (bytes) => peer.onData(bytes));
    for (const event of ['close', 'error']) socket.on(event, () => peer.onEnd());
  });
  return server;
}

/** Listens on a free port of loopback. */
export async function listen({ websocket, identity }) {
  const [arrivals, peers] = [new Channel(1000), []];
  const server = (websocket ? serveWebSockets : serveSockets)(identity, (socket) => {
    peers.push(new Peer(socket));
    arrivals.trySend(peers.at(-1));
    return peers.at(-1);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    peers,
    accept: async () => (await arrivals.receive()).value,
    close() {
      server.close();
      for (const peer of peers) peer.destroy();
    },
  };
}
