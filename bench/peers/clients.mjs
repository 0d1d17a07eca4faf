// The clients that are measured: two that encode and send sightings, and those that make requests or read a stream.
import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { importBuild } from '../lib/build.mjs';
import { obey, settings } from '../lib/child.mjs';
import { callerVerbs, readerVerbs, repeatVerb } from '../lib/drive.mjs';
import { frameOf, reflect } from '../lib/frames.mjs';
import { messagesOf, PING_TEXT, WORKLOADS } from '../lib/workloads.mjs';
import { loadPing } from './ping.mjs';

const { connect } = await importBuild('tagwire/client');
const { ZombieSighting } = await importBuild('tagwire/zombie');
const address = { host: '127.0.0.1', port: settings.port };
const sightings = messagesOf(WORKLOADS.sightings).map(({ message }) => message);

async function dial() {
  const socket = connectSocket({ ...address, noDelay: true });
  await once(socket, 'connect');
  return socket;
}

const CLIENTS = {
  async 'tagwire send'() {
    const client = await connect(address);
    const repeat = repeatVerb(async () => {
      for (const sighting of sightings) if (!client.send(ZombieSighting, sighting)) await client.drained();
      return sightings.length;
    });
    return { repeat };
  },

  /** Frames are combined into writes of 64 KiB. */
  async 'protobufjs send'() {
    const [type] = reflect(WORKLOADS.sightings);
    const socket = await dial();
    const repeat = repeatVerb(async () => {
      for (let next = 0; next < sightings.length; ) {
        const bytes = Buffer.allocUnsafe(65_536 + 1024);
        let at = 0;
        while (at < 65_536 && next < sightings.length) {
          const payload = type.encode(sightings[next++]).finish();
          bytes.writeUInt32BE(payload.length, at);
          bytes.writeUInt32BE(1, at + 4);
          bytes.set(payload, at + 8);
          at += 8 + payload.length;
        }
        if (!socket.write(bytes.subarray(0, at))) await once(socket, 'drain');
      }
      return sightings.length;
    });
    return { repeat };
  },

  async 'tagwire answer'() {
    const [Ping, client] = await Promise.all([loadPing(), connect(address)]);
    return callerVerbs(async (sequence) => (await client.request(Ping, { sequence, text: PING_TEXT })).sequence);
  },

  async 'tagwire stream'() {
    const [Ping, client] = await Promise.all([loadPing(), connect(address)]);
    return readerVerbs((sequence) => client.stream(Ping, { sequence, text: PING_TEXT }));
  },

  /** One request at a time, of about a Ping's size, with its number in place of a type id. */
  async 'net answer'() {
    const frame = frameOf(0, Buffer.from(`....${PING_TEXT}`));
    const socket = await dial();
    let answer;
    socket.on('data', (chunk) => answer(chunk.readUInt32BE(4)));
    return callerVerbs(
      (sequence) =>
        new Promise((resolve) => {
          answer = resolve;
          frame.writeUInt32BE(sequence, 4);
          socket.write(frame);
        }),
    );
  },
};

await obey({}, await CLIENTS[`${settings.library} ${settings.job}`]());
