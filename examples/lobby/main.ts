// A game lobby: `npx tsx examples/lobby/main.ts`. Two players meet, chat, move and leave.
import { connect } from 'tagwire/client';
import { Chat, Heartbeat, Join, Move, Presence, Snapshot } from './gen/index.js';
import { createLobby } from './lobby.js';

const { server, stop } = createLobby();
const { port } = await server.listen({ port: 0 });

async function enter(name: string) {
  const client = await connect({ port });
  client.handle(Presence, (other) => console.log(`${name} sees ${other.name} ${other.here ? 'come' : 'go'}`));
  client.handle(Chat, ({ from, text }) => console.log(`${name} hears ${from}: ${text}`));
  const snapshots = client.channel(Snapshot);

  const beat = () => client.request(Heartbeat, {}, { timeoutMs: 5000 }).catch(() => client.destroy());
  const heart = setInterval(beat, 5000);
  void client.closed.then(() => clearInterval(heart));

  const { names } = await client.request(Join, { name, room: 'cellar' });
  console.log(`${name} is in the cellar, which holds ${names.join(' and ')}`);
  return { client, snapshots };
}

const red = await enter('red');
const blue = await enter('blue');
blue.client.send(Chat, { text: 'follow me' });
blue.client.send(Move, { x: 3, y: 4 });

for await (const { message } of red.snapshots) {
  const moved = message.players.find(({ x }) => x !== 0);
  if (!moved) continue;
  console.log(`red sees ${moved.name} at ${moved.x}, ${moved.y}`);
  break;
}

await blue.client.close();
await red.client.close();
await stop();
