// A game lobby's server: rooms, chat, who is here, and a stream of snapshots. main.ts runs it in one process.
// It is also a handlers file, which runs in several with --workers 2 or --nats URL:
//   npx tagwire serve --proto examples/lobby/proto --handlers examples/lobby/lobby.ts --quiet
import { EventEmitter, once } from 'node:events';
import { type Connection, createServer, type Server, type ServerOptions, StatusError } from 'tagwire';
import { type Fleet, fleetOf } from 'tagwire/cluster';
import { Chat, Join, Move, Presence, Watch, Who } from './gen/index.js';

const SNAPSHOT_MS = 50;

interface Player {
  name: string;
  /** Empty until the first `Join`. */
  room: string;
  x: number;
  y: number;
  /** How many `Watch` streams the player has open. */
  watches: number;
}

export const options: ServerOptions<Player> = {
  state: () => ({ name: '', room: '', x: 0, y: 0, watches: 0 }),
  limits: { silenceTimeoutMs: 15_000, maxStreams: 2, maxFrameBytes: 4096, maxMessagesPerSecond: 200 },
  guard: (type, { state }) => type.typeName === Join.typeName || state.room !== '',
};

export default function addHandlers(server: Server<Player>, _schema?: unknown, fleet: Fleet = fleetOf(server)) {
  const playersIn = async (room: string) =>
    (await fleet.group(room).members('name', 'x', 'y', 'watches')).map(({ state: { watches, ...player } }) => ({
      ...player,
      watching: watches > 0,
    }));
  const rosterOf = async (room: string) => ({ names: (await playersIn(room)).map(({ name }) => name) });

  function leave(connection: Connection<Player>): void {
    const { name, room } = connection.state;
    server.group(room).delete(connection);
    fleet.group(room).broadcast(Presence, { name, here: false });
  }

  server.handle(Join, async ({ name, room }, connection) => {
    if (!name || !room || name.length > 64)
      throw new StatusError('bad_join', 'give a room, and a name of up to 64 letters');
    // One login at a time, in whichever process: `final` keeps the previous one from reconnecting and taking it back.
    // A real game would check a password first.
    if (!(await fleet.claim(connection, name, { final: true }))) throw new StatusError('replaced', 'a later login won');

    if (connection.state.room) leave(connection);
    else connection.signal.addEventListener('abort', () => leave(connection));
    Object.assign(connection.state, { name, room, x: 0, y: 0 });
    fleet.group(room).broadcast(Presence, { name, here: true });
    server.group(room).add(connection);
    return rosterOf(room);
  });

  server.handle(Who, (_who, { state }) => rosterOf(state.room));

  // Chat is never skipped: a reader that falls `maxWriteBytes` behind is closed instead.
  server.handle(Chat, ({ text }, connection) => {
    const { name, room } = connection.state;
    fleet.group(room).broadcast(Chat, { from: name, text }, { except: connection });
  });

  server.handle(Move, ({ x, y }, { state }) => {
    if (!Number.isFinite(x + y)) throw new StatusError('bad_move', 'x and y must be finite');
    Object.assign(state, { x, y });
  });

  let tick = 0;
  const clock = new EventEmitter().setMaxListeners(0);
  /** This tick's rooms, so that the other processes are asked once for each room and not for each watcher. */
  const rooms = new Map<string, ReturnType<typeof playersIn>>();
  const timer = setInterval(() => {
    rooms.clear();
    clock.emit('tick', ++tick);
  }, SNAPSHOT_MS).unref();

  // A stream is asked for its next result only when its reader has room, so a slow reader skips ticks.
  server.stream(Watch, async function* (_watch, { state }, { signal }) {
    state.watches++;
    try {
      for (;;) {
        await once(clock, 'tick', { signal });
        const players = rooms.get(state.room) ?? playersIn(state.room);
        rooms.set(state.room, players);
        yield { tick, players: await players };
      }
    } finally {
      state.watches--; // The reader has cancelled, or its connection has ended.
    }
  });
  return timer;
}

/** `silenceTimeoutMs` is how long a player may send nothing, not even a heartbeat. */
export function createLobby(limits: { silenceTimeoutMs?: number } = {}) {
  const server = createServer({ ...options, limits: { ...options.limits, ...limits } });
  const timer = addHandlers(server);

  function stop() {
    clearInterval(timer);
    return server.shutdown();
  }

  return { server, stop };
}
