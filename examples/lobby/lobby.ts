// A game lobby's server: rooms, chat, who is here, and a stream of snapshots. main.ts runs it.
import { EventEmitter, once } from 'node:events';
import { type Connection, createServer, StatusError } from 'tagwire';
import { Chat, Join, Move, Presence, Watch, Who } from './gen/index.js';

const SNAPSHOT_MS = 50;

interface Player {
  name: string;
  /** Empty until the first `Join`. */
  room: string;
  x: number;
  y: number;
}

/** `silenceTimeoutMs` is how long a player may send nothing, not even a heartbeat. */
export function createLobby({ silenceTimeoutMs = 15_000 } = {}) {
  const server = createServer({
    state: (): Player => ({ name: '', room: '', x: 0, y: 0 }),
    limits: { silenceTimeoutMs, maxStreams: 2, maxFrameBytes: 4096, maxMessagesPerSecond: 200 },
    guard: (type, { state }) => type === Join || state.room !== '',
    onClose: leave,
  });
  const playersIn = (room: string) => Array.from(server.group(room), ({ state }) => state);
  const rosterOf = (room: string) => ({ names: playersIn(room).map(({ name }) => name) });

  function leave(connection: Connection<Player>): void {
    const { name, room } = connection.state;
    const group = server.group(room);
    group.delete(connection);
    group.broadcast(Presence, { name, here: false });
  }

  server.handle(Join, ({ name, room }, connection) => {
    if (!name || !room) throw new StatusError('bad_join', 'give both a name and a room');
    const holder = server.find(name);
    if (holder && holder !== connection) throw new StatusError('name_taken', 'choose another name');
    connection.claim(name);

    leave(connection);
    connection.state = { name, room, x: 0, y: 0 };
    const group = server.group(room);
    group.broadcast(Presence, { name, here: true });
    group.add(connection);
    return rosterOf(room);
  });

  server.handle(Who, (_who, { state }) => rosterOf(state.room));

  // Chat is never skipped: a reader that falls `maxWriteBytes` behind is closed instead.
  server.handle(Chat, ({ text }, connection) => {
    const { name, room } = connection.state;
    server.group(room).broadcast(Chat, { from: name, text }, { except: connection });
  });

  server.handle(Move, ({ x, y }, { state }) => {
    if (!Number.isFinite(x + y)) throw new StatusError('bad_move', 'x and y must be finite');
    Object.assign(state, { x, y });
  });

  let tick = 0;
  const clock = new EventEmitter().setMaxListeners(0);
  const timer = setInterval(() => clock.emit('tick', ++tick), SNAPSHOT_MS);

  // A stream is asked for its next result only when its reader has room, so a slow reader skips ticks.
  server.stream(Watch, async function* (_watch, connection, { signal }) {
    for (;;) {
      await once(clock, 'tick', { signal });
      yield { tick, players: playersIn(connection.state.room) };
    }
  });

  function stop() {
    clearInterval(timer);
    return server.shutdown();
  }

  return { server, stop };
}
