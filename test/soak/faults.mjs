import { connect } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { Login, Note, Ping } from './messages.mjs';

function frame(type, init) {
  const payload = type.encode(init);
  const header = Buffer.alloc(8);
  header.writeUInt32BE(payload.length);
  header.writeUInt32BE(type.id, 4);
  return Buffer.concat([header, payload]);
}

const login = (random) => frame(Login, { user: `faulty ${random.below(50)}` });
const notes = (random) =>
  Buffer.concat([login(random), ...Array(1 + random.below(300)).fill(frame(Note, { text: 'abc' }))]);
const write = (socket, bytes) => new Promise((resolve) => socket.write(bytes, resolve));

/** Each gets a connected socket, and leaves it to close within a few seconds. */
export const FAULTS = {
  async reset(socket, random) {
    const bytes = notes(random);
    await write(socket, bytes.subarray(0, random.below(bytes.length + 1)));
    await delay(random.below(10));
    if (!socket.destroyed && socket.writable) socket.resetAndDestroy();
  },
  halfClose: (socket, random) => socket.end(Buffer.concat([notes(random), frame(Ping, { n: 1 })])),
  async trickle(socket, random) {
    for (const byte of Buffer.concat([login(random), frame(Note, { text: 'x'.repeat(random.below(100)) })])) {
      if (!socket.writable) return;
      await Promise.all([write(socket, Buffer.of(byte)), delay(25)]);
    }
    socket.end();
  },
  stall: (socket, random) =>
    socket.write(frame(Note, { data: new Uint8Array(400_000) }).subarray(0, 1 + random.below(400_000))),
  neverRead: (socket, random) =>
    socket.pause().write(Buffer.concat([login(random), ...Array(600).fill(frame(Ping, { n: 1 }))])),
  damage(socket, random) {
    const bytes = notes(random);
    for (let left = 1 + random.below(5); left > 0; left--) bytes[random.below(bytes.length)] = random.below(256);
    socket.end(bytes);
  },
  intrude: (socket) => socket.end(Buffer.concat(Array(40).fill(frame(Note, {})))),
  http: (socket) => socket.end('POST / HTTP/1.1\r\n\r\n'),
};

/** One faulty peer after another, until the time is up. */
export async function misbehave({ port, running, faults, random }) {
  while (running()) {
    const name = random.pick(Object.keys(FAULTS));
    const socket = connect(port, '127.0.0.1')
      .on('error', () => {})
      .resume();
    const closed = new Promise((resolve) => socket.on('close', resolve));
    const timer = setTimeout(() => socket.destroy(), 3000);
    if (
      await Promise.race([
        new Promise((resolve) => socket.on('connect', () => resolve(true))),
        closed.then(() => false),
      ])
    ) {
      faults[name]++;
      await FAULTS[name](socket, random);
    }
    await closed;
    clearTimeout(timer);
    await delay(random.below(20));
  }
}
