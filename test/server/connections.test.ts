import { Duplex } from 'node:stream';
import { defineType, reply, StatusError } from 'tagwire';
import { connect } from 'tagwire/client';
import { expect, test, vi } from 'vitest';
import { Login, Metric, Note, Oops, Ping, Pong, Reading } from '../support/messages.js';
import { frame, gate, hex, numbered, range, rawFrame, serve, until } from '../support/sockets.js';

const loginFirst = {
  state: () => ({ user: undefined }),
  guard: (type, connection) => type === Login || connection.state.user !== undefined,
};

async function logIn({ user }, connection) {
  await new Promise(setImmediate);
  connection.state.user = user;
  connection.claim(user);
}

test('the guard runs after an earlier login has finished, for every kind of consumer and inside calls', async () => {
  const { server, client } = await serve(loginFirst);
  server
    .handle(Login, logIn)
    .handle(Note, () => {}, { ordering: 'none' })
    .handleBatch(Reading, () => {});
  const metrics = server.channel(Metric);
  const sender = await client();
  for (const type of [Note, Reading, Metric])
    await expect(sender.request(type, {})).rejects.toMatchObject({ code: 'refused' });
  sender.send(Login, { user: 'ann' });
  for (const type of [Note, Reading, Metric]) sender.send(type, {});
  expect((await metrics.receive()).value.connection.state).toEqual({ user: 'ann' });
  expect(await sender.flush()).toMatchObject({ handled: 4, failed: 3 });
});

test('a refused payload is never decoded, and sixteen refusals close the connection', async () => {
  const { server, socket, failures, closes } = await serve(loginFirst);
  server.handle(Note, () => {});
  await (await socket()).end(Buffer.concat(Array(20).fill(rawFrame(Note.id, hex('ff'))))).ended;
  await until(() => closes.length > 0);
  expect(failures.map(({ code }) => code)).toEqual([
    ...Array(16).fill('refused'),
    ...Array(4).fill('connection_closed'),
  ]);
  expect(closes).toEqual(['too_many_refusals']);
});

test.each([
  ['a promise', async () => true, 'refused'],
  ['a rejection', () => Promise.reject(new Error()), 'refused'],
  ['a truthy value', () => 'yes', 'refused'],
  ['a throw', () => JSON.parse('{'), 'refused'],
  [
    'a StatusError',
    () => {
      throw new StatusError('banned');
    },
    'banned',
  ],
])('%s from the guard admits nothing', async (_what, guard, code) => {
  const { server, client } = await serve({ guard });
  server.handle(Note, () => {});
  await expect((await client()).request(Note, {})).rejects.toMatchObject({ code });
});

test('onConnect is awaited before the first message, and onClose comes once, after the last handler', async () => {
  const [events, connected, handled] = [[], gate(), gate()];
  const { server, socket } = await serve({
    onConnect: () => connected.then(() => events.push('connect')),
    onClose: (_connection, reason) => events.push(reason),
  });
  server.handle(Note, () => handled.then(() => events.push('note')));
  (await socket()).end(frame(Note));
  await until(() => server.stats().received === 1);
  expect(server.stats().types['test.Note'].busy).toBe(0);
  connected.open();
  await until(() => server.stats().types['test.Note'].busy === 1);
  server.connections[0].destroy();
  handled.open();
  await until(() => events.length === 3);
  expect(events).toEqual(['connect', 'note', 'end']);
});

test.each([{ onConnect: () => Promise.reject(new Error('no')) }, { state: () => JSON.parse('{') }])(
  'a hook that throws at the start closes the connection',
  async (options) => {
    const { server, socket, closes } = await serve(options);
    server.handle(Note, () => {});
    (await socket()).end(frame(Note));
    await until(() => closes.length > 0);
    expect([closes, server.stats().handled]).toEqual([['connect_failed'], 0]);
  },
);

test('a claim replaces the previous holder, whose close does not remove the new one', async () => {
  const { server, client, closes } = await serve(loginFirst);
  server.handle(Login, logIn);
  const [old, fresh] = [await client(), await client()];
  await old.request(Login, { user: 'ann' });
  const first = server.find('ann');
  await fresh.request(Login, { user: 'ann' });
  await until(() => closes.length > 0);
  expect([closes, first.closed, first.signal.aborted, first.claim('bob')]).toEqual([['replaced'], true, true, false]);
  expect(server.find('ann')).toMatchObject({
    id: 2,
    key: 'ann',
    remoteAddress: expect.stringMatching(/^(127\.0\.0\.1|::1)$/),
  });
  await fresh.request(Login, { user: 'bob' });
  expect([server.find('ann'), server.find('bob').id]).toEqual([undefined, 2]);
  await fresh.close();
  expect(server.find('bob')).toBeUndefined();
});

test('a peer that resets during its login is not found, but its key still admits the frames that were read', async () => {
  const { server, socket, closes } = await serve({ guard: (type, { key }) => type === Login || key !== undefined });
  const blocked = gate();
  server.handle(Login, ({ user }, connection) => blocked.then(() => connection.claim(user))).handle(Note, () => {});
  const peer = await socket();
  peer.write(Buffer.concat([frame(Login, { user: 'ann' }), frame(Note)]));
  await until(() => server.stats().received === 2);
  peer.reset();
  await until(() => server.connections.length === 0);
  blocked.open();
  await until(() => closes.length > 0);
  expect([server.stats().handled, server.find('ann')]).toEqual([2, undefined]);
});

test.each(['at once', 'later'])('close %s sends the current reply, and fails what has not started', async (when) => {
  const { server, socket, closes } = await serve();
  const refuse = (connection) => {
    connection.close('bad_login');
    expect(connection.send(Note, {})).toBe(false);
    return reply(Oops, { code: 'bye' });
  };
  server.handle(Login, (_login, connection) =>
    when === 'later' ? Promise.resolve(connection).then(refuse) : refuse(connection),
  );
  server.handle(Note, () => {});
  const peer = await socket();
  // The peer goes on writing, which would reset it if the server stopped reading.
  peer.write(Buffer.concat([frame(Login), numbered(Note, 50_000)]));
  await peer.ended;
  await peer.end().gone;
  await until(() => closes.length > 0);
  expect([peer.received(), closes]).toEqual([frame(Oops, { code: 'bye' }), ['bad_login']]);
  const { received, handled, failures } = server.stats();
  expect([handled, failures]).toEqual([1, { connection_closed: received - 1 }]);
});

test("close takes the connection's messages out of a blocked channel, and ends a peer that stays open", async () => {
  const { server, socket, closes } = await serve();
  const metrics = server.channel(Metric, { capacity: 4 });
  const peer = await socket();
  peer.write(numbered(Metric, 10));
  await until(() => server.stats().received === 10);
  server.connections[0].close();
  await until(() => closes.length > 0);
  expect(server.stats()).toMatchObject({ failed: 10, bufferedBytes: 0, closes: { closed: 1 } });
  expect(metrics.tryReceive()).toBeUndefined();
});

test('a broadcast encodes once, reaches each member in its own layout, and keeps its place among sends', async () => {
  const { server, socket } = await serve({ onConnect: (connection) => void server.group('all').add(connection) });
  const other = await server.listen({ port: 0, layout: 'esphome' });
  const peers = [await socket(), await socket()];
  await until(() => server.group('all').size === 2);
  const notes = (await connect({ port: other.port, layout: 'esphome' })).channel(Note);
  await until(() => server.group('all').size === 3);
  const encode = vi.fn(Note.encode);
  const Counted = defineType({ id: Note.id, typeName: 'Counted', decode: Note.decode, encode });
  const [first, second] = server.group('all');
  first.send(Note, { n: 1 });
  expect(server.group('all').broadcast(Counted, { n: 2 }, { except: second })).toBe(2);
  first.send(Note, { n: 3 });
  expect((await notes.receive()).value.message.n).toBe(2);
  await Promise.all(peers.map((peer) => peer.end().ended));
  expect(peers.map((peer) => peer.received())).toEqual([
    Buffer.concat([1, 2, 3].map((n) => frame(Note, { n }))),
    hex(''),
  ]);
  expect(encode).toHaveBeenCalledOnce();
  expect([server.group('all').size, server.group('all').has(first), server.group('all').add(first)]).toEqual([
    1,
    false,
    false,
  ]);
});

test('skipAboveBytes leaves out a slow reader, which so stays connected', async () => {
  const { server, socket, closes } = await serve();
  await socket({ reading: false });
  await until(() => server.connections.length === 1);
  const room = server.group('room');
  room.add(server.connections[0]);
  const counts = range(3000).map(() =>
    room.broadcast(Note, { data: new Uint8Array(10_000) }, { skipAboveBytes: 200_000 }),
  );
  await new Promise(setImmediate);
  expect([counts[0], counts.at(-1), closes]).toEqual([1, 0, []]);
  expect(server.groups.map(({ name }) => name)).toEqual(['room']);
  expect([room.delete(server.connections[0]), room.size, server.groups]).toEqual([true, 0, []]);
});

test('skipAboveBytes does not count what waits only for the end of the tick, and an empty key is refused', async () => {
  const { server, socket } = await serve();
  await socket();
  await until(() => server.connections.length === 1);
  const [connection] = server.connections;
  server.group('room').add(connection);
  connection.send(Note, {});
  expect(server.group('room').broadcast(Note, {}, { skipAboveBytes: 0 })).toBe(1);
  expect(() => connection.claim('')).toThrow('must not be empty');
});

test('a message that cannot be encoded throws, and leaves no part of a frame behind', async () => {
  const { server, socket } = await serve();
  server.handle(Ping, (_ping, connection) => {
    connection.send(Note, { n: 1 });
    expect(() => connection.send(Note, { n: 2, text: 5 })).toThrow('test.Note field text');
    return { n: 3 };
  });
  const peer = await socket();
  await peer.end(frame(Ping)).ended;
  expect(peer.received()).toEqual(Buffer.concat([frame(Note, { n: 1 }), frame(Pong, { n: 3 })]));
});

test.each([
  ['the guard', { guard: () => false }],
  ['onFailure', { onFailure: ({ connection }) => connection.close() }],
])('thousands of frames behind a close from %s are all counted, with no recursion', async (_what, options) => {
  const { server, socket, closes } = await serve(options);
  server.handle(Note, () => JSON.parse('{'));
  (await socket()).end(Buffer.concat(Array(3000).fill(frame(Note))));
  await until(() => closes.length > 0);
  expect(server.stats()).toMatchObject({ received: 3000, failed: 3000 });
});

test('what a paused stream had read ahead is still handled after it is destroyed', async () => {
  const { server, closes } = await serve();
  const blocked = gate();
  server.handle(Note, () => blocked);
  const stream = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  server.attach(stream);
  stream.push(numbered(Note, 1000));
  await until(() => stream.isPaused());
  stream.push(numbered(Note, 50));
  stream.destroy(new Error('reset'));
  await until(() => server.connections.length === 0);
  blocked.open();
  await until(() => closes.length > 0);
  expect(server.stats()).toMatchObject({ handled: 1050, closes: { reset: 1 } });
});
