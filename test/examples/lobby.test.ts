import { connect } from 'tagwire/client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Chat, Join, Move, Presence, Watch, Who } from '../../examples/lobby/gen/index.js';
import { createLobby } from '../../examples/lobby/lobby.js';
import { driveClock } from '../support/clock.js';
import { range, until } from '../support/sockets.js';
import { runExample } from './run-example.js';

async function start(options) {
  const { server, stop } = createLobby(options);
  onTestFinished(stop);
  const { port } = await server.listen({ port: 0 });
  const clients = [];
  const leaveAll = () => clients.map((client) => client.destroy());
  onTestFinished(leaveAll);

  async function player(name, room, options) {
    const client = await connect({ port, ...options });
    clients.push(client);
    const [chat, presence] = [Chat, Presence].map((type) => {
      const seen = [];
      client.handle(type, (message) => seen.push(message));
      return seen;
    });
    const roster = name && (await client.request(Join, { name, room }));
    const who = async () => (await client.request(Who, {})).names;
    return { client, chat, presence, roster, who };
  }
  return { server, port, player };
}

test('a player must join first, with a room and a name', async () => {
  const { player } = await start();
  const { client, who } = await player();
  await expect(who()).rejects.toMatchObject({ code: 'refused' });
  await expect(client.request(Join, { name: 'blue' })).rejects.toMatchObject({ code: 'bad_join' });
  expect((await client.request(Join, { name: 'red', room: 'cellar' })).names).toEqual(['red']);
});

test('a later login replaces the earlier one, which is told why and does not reconnect', async () => {
  const { player } = await start();
  const [blue, first] = [await player('blue', 'a'), await player('red', 'a', { reconnect: true })];
  const second = await player('red', 'a');
  expect(await first.client.closed).toMatchObject({ reason: 'replaced', final: true });
  expect([second.roster.names, await blue.who()]).toEqual(range(2).map(() => ['blue', 'red']));
  expect(blue.presence.map(({ here }) => here)).toEqual([true, false, true]);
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
  const clock = driveClock();
  const { server, player } = await start({ silenceTimeoutMs: 3000 });
  onTestFinished(clock.restore);
  const red = await player('red', 'a', { heartbeat: true });
  const blue = await player('blue', 'a');
  const snapshots = blue.client.stream(Watch, {});
  expect((await clock.settle(snapshots.next(), 5)).value.players).toHaveLength(2);
  await clock.until(() => red.presence.length === 2, 5);
  expect(server.stats().closes).toEqual({ silent: 1 });
  expect(await red.who()).toEqual(['red']);
});

/** Lets the lobby's clock tick, and its results reach a player. */
async function tick(times, { who }) {
  for (const _ of range(times)) {
    await who();
    vi.advanceTimersByTime(50);
  }
  await who();
}

async function startStopped() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  return start();
}

const take = (stream, count) => Promise.all(range(count).map(async () => (await stream.next()).value));

test('each room gets twenty snapshots a second, of its own players', async () => {
  const { player } = await startStopped();
  const [red, green] = [await player('red', 'a'), await player('green', 'b')];
  await red.client.request(Move, { x: 3, y: 4 });
  await expect(red.client.request(Move, { x: Number.NaN })).rejects.toMatchObject({ code: 'bad_move' });
  const [ofRed, ofGreen] = [red, green].map(({ client }) => client.stream(Watch, {}));
  await green.who();
  await tick(20, red);
  expect(await take(ofRed, 20)).toEqual(
    range(20).map((n) => ({ tick: n + 1, players: [{ name: 'red', x: 3, y: 4, watching: true }] })),
  );
  expect((await take(ofGreen, 20)).at(-1)).toEqual({
    tick: 20,
    players: [{ name: 'green', x: 0, y: 0, watching: true }],
  });
});

test('a slow reader misses snapshots but no chat, and holds nobody back', async () => {
  const { server, player } = await startStopped();
  const [red, slow] = [await player('red', 'a'), await player('slow', 'a')];
  const [ofRed, ofSlow] = [red.client.stream(Watch, {}), slow.client.stream(Watch, {}, { window: 2 })];
  await slow.who();
  await tick(10, red);
  await red.client.request(Chat, { text: 'still there?' });
  const ticksOf = async (stream, count) => (await take(stream, count)).map((snapshot) => snapshot.tick);
  expect(await ticksOf(ofSlow, 2)).toEqual([1, 2]);
  await tick(1, slow);
  expect([await ticksOf(ofSlow, 1), await ticksOf(ofRed, 11)]).toEqual([[11], range(11).map((n) => n + 1)]);
  expect(slow.chat).toEqual([{ from: 'red', text: 'still there?' }]);
  await ofSlow.return();
  await until(() => server.stats().streams === 1);
  await tick(1, red);
  const [{ players }] = await take(ofRed, 1);
  expect(players.map(({ watching }) => watching)).toEqual([true, false]);
});

test('the program plays its scene and exits', async () => {
  const program = runExample('lobby', []);
  expect([await program.exited, program.stderr]).toEqual([0, '']);
  expect(program.stdout).toContain('red hears blue: follow me\nred sees blue at 3, 4\n');
});
