import net from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { connect } from 'tagwire/client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Chat, Heartbeat, Join, Move, Presence, Snapshot, Who } from '../../examples/lobby/gen/index.js';
import { createLobby } from '../../examples/lobby/lobby.js';
import { frame, framesIn, range, until } from '../support/sockets.js';
import { runExample } from './run-example.js';

async function start(options) {
  const { server, stop } = createLobby(options);
  onTestFinished(stop);
  const { port } = await server.listen({ port: 0 });
  const clients = [];
  const leaveAll = () => clients.map((client) => client.destroy());
  onTestFinished(leaveAll);

  async function player(name, room) {
    const client = await connect({ port });
    clients.push(client);
    const [chat, presence, snapshots] = [Chat, Presence, Snapshot].map((type) => {
      const seen = [];
      client.handle(type, (message) => seen.push(message));
      return seen;
    });
    const roster = name && (await client.request(Join, { name, room }));
    const who = async () => (await client.request(Who, {})).names;
    return { client, chat, presence, snapshots, roster, who };
  }
  return { server, port, player };
}

test('a player must join first, with a room and a name that is free', async () => {
  const { player } = await start();
  const red = await player('red', 'cellar');
  const { client, who } = await player();
  await expect(who()).rejects.toMatchObject({ code: 'refused' });
  await expect(client.request(Join, { name: 'blue' })).rejects.toMatchObject({ code: 'bad_join' });
  await expect(client.request(Join, { name: 'red', room: 'attic' })).rejects.toMatchObject({ code: 'name_taken' });
  await red.client.close();
  expect((await client.request(Join, { name: 'red', room: 'cellar' })).names).toEqual(['red']);
});

test("chat reaches the rest of the room alone, under the sender's real name", async () => {
  const { player } = await start();
  const [red, blue, green] = [await player('red', 'a'), await player('blue', 'a'), await player('green', 'b')];
  await red.client.request(Chat, { from: 'green', text: 'hello' });
  await Promise.all([red, blue, green].map(({ who }) => who()));
  expect([red.chat, blue.chat, green.chat]).toEqual([[], [{ from: 'red', text: 'hello' }], []]);
});

test('a room knows who is here as players come, change rooms and drop', async () => {
  const { player } = await start();
  const [red, blue, green] = [await player('red', 'a'), await player('blue', 'a'), await player('green', 'a')];
  expect(green.roster.names).toEqual(['red', 'blue', 'green']);
  expect((await blue.client.request(Join, { name: 'blue', room: 'b' })).names).toEqual(['blue']);
  expect(await red.who()).toEqual(['red', 'green']);
  green.client.destroy();
  await until(() => red.presence.length === 4);
  expect(red.presence.map(({ name, here }) => `${here ? '+' : '-'}${name}`)).toEqual([
    '+blue',
    '+green',
    '-blue',
    '-green',
  ]);
  expect(await red.who()).toEqual(['red']);
});

test('heartbeats keep a player, while a silent one is dropped despite its snapshots', async () => {
  const { server, player } = await start({ idleTimeoutMs: 1000 });
  const red = await player('red', 'a');
  const heart = setInterval(() => red.client.request(Heartbeat, {}).catch(() => {}), 50);
  onTestFinished(() => clearInterval(heart));
  const blue = await player('blue', 'a');
  await blue.client.closed;
  await until(() => red.presence.length === 2);
  expect(blue.snapshots.length).toBeGreaterThan(0);
  expect(server.stats().closes).toEqual({ idle_timeout: 1 });
  expect(await red.client.request(Heartbeat, {})).toBeInstanceOf(Heartbeat);
  expect(await red.who()).toEqual(['red']);
});

test('each room gets twenty snapshots a second, of its own players', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const { player } = await start();
  const [red, green] = [await player('red', 'a'), await player('green', 'b')];
  await red.client.request(Move, { x: 3, y: 4 });
  await expect(red.client.request(Move, { x: Number.NaN })).rejects.toMatchObject({ code: 'bad_move' });
  vi.advanceTimersByTime(1000);
  await Promise.all([red.who(), green.who()]);
  expect(red.snapshots).toEqual(range(20).map((n) => ({ tick: n + 1, players: [{ name: 'red', x: 3, y: 4 }] })));
  expect(green.snapshots.at(-1)).toEqual({ tick: 20, players: [{ name: 'green', x: 0, y: 0 }] });
});

test('a slow reader misses snapshots but no chat, and holds nobody back', async () => {
  const { server, port, player } = await start();
  const red = await player('red', 'a');
  const chunks = [];
  const slow = net.connect(port).on('data', (chunk) => chunks.push(chunk));
  onTestFinished(() => void slow.destroy());
  const read = (type) =>
    framesIn(Buffer.concat(chunks)).flatMap(({ id, payload }) => (id === type.id ? [type.decode(payload)] : []));
  slow.write(frame(Join, { name: 'slow', room: 'a' }));
  await until(() => read(Snapshot).length > 0);

  // Snapshots alone would take minutes to fill the kernel's buffers.
  slow.pause();
  while (server.stats().unsentBytes < 4 * 2 ** 20) {
    server.find('slow').send(Presence, { name: 'x'.repeat(2 ** 18) });
    await nextTurn();
  }
  await red.client.request(Chat, { text: 'still there?' });
  const from = red.snapshots.length;
  await until(() => red.snapshots.length >= from + 5);
  const missed = red.snapshots.slice(from).map(({ tick }) => tick);
  expect(missed).toEqual(range(missed.length).map((n) => missed[0] + n));

  slow.resume();
  await until(() => read(Snapshot).at(-1).tick > missed.at(-1));
  expect(read(Snapshot).filter(({ tick }) => missed.includes(tick))).toEqual([]);
  expect(read(Chat)).toEqual([{ from: 'red', text: 'still there?' }]);
  expect(await red.who()).toEqual(['red', 'slow']);
});

test('the program plays its scene and exits', async () => {
  const program = runExample('lobby', []);
  expect([await program.exited, program.stderr]).toEqual([0, '']);
  expect(program.stdout).toContain('red hears blue: follow me\nred sees blue at 3, 4\n');
});
