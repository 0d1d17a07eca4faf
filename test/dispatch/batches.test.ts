import { once } from 'node:events';
import { reply, StatusError } from 'tagwire';
import { expect, test } from 'vitest';
import { Note, Oops, Ping, Pong, Reading } from '../support/messages.js';
import { frame, gate, numbered, range, rawFrame, serve, until } from '../support/sockets.js';

const NEVER = 600_000;
const numbersOf = (batch) => batch.map(({ message }) => message.n);

test('a run of one type flows into batches of at most maxSize, in order', async () => {
  const { server, socket } = await serve();
  const batches = [];
  server.handleBatch(Reading, (batch) => batches.push(numbersOf(batch)), { maxSize: 100, maxWaitMs: NEVER });
  await (await socket()).end(numbered(Reading, 3000)).ended;
  expect(batches.flat()).toEqual(range(3000));
  expect(batches.map((batch) => batch.length)).toEqual(Array(30).fill(100));
});

test('a batch gathers several connections until maxWaitMs', async () => {
  const { server, socket } = await serve();
  const sizes = [];
  server.handleBatch(Reading, (batch) => sizes.push(batch.length), { maxWaitMs: 1000 });
  const peers = [await socket(), await socket()];
  await Promise.all(peers.map((peer) => peer.end(frame(Reading)).ended));
  expect(sizes).toEqual([2]);
});

test('a batch starts at once when a Flush or another type waits on it', async () => {
  const { server, client } = await serve();
  const events = [];
  server.handleBatch(Reading, async (batch) => events.push(numbersOf(batch)), { maxWaitMs: NEVER });
  server.handle(Note, () => events.push('note'));
  const sender = await client();
  for (const n of [1, 2]) sender.send(Reading, { n });
  sender.send(Note, {});
  sender.send(Reading, { n: 3 });
  expect(await sender.flush()).toMatchObject({ handled: 4 });
  expect(events).toEqual([[1, 2], 'note', [3]]);
});

test('replies go out once the handler has resolved, and fail fails one item', async () => {
  const { server, client } = await serve();
  const stored = gate();
  const handler = async (batch) => {
    for (const { message, reply, fail } of batch.reverse()) {
      reply(Pong, { n: message.n });
      if (message.n === 1) fail(new StatusError('duplicate'));
    }
    await stored;
  };
  server.handleBatch(Ping, handler, { maxSize: 3, maxWaitMs: NEVER }).handle(Note, () => {});
  const [caller, answers] = [await client(), []];
  const requests = range(3).map((n) =>
    caller
      .request(Ping, { n })
      .then(
        ({ n }) => n,
        ({ code }) => code,
      )
      .then((answer) => answers.push(answer)),
  );
  await until(() => server.stats().types['test.Ping'].busy === 1);
  await (await client()).request(Note, {});
  expect(answers).toEqual([]);
  stored.open();
  await Promise.all(requests);
  expect(answers).toEqual([0, 'duplicate', 2]);
});

test('a throw fails the whole batch and sends none of its replies, and the next batch goes on', async () => {
  const { server, client } = await serve();
  const pushes = [];
  const handler = (batch) => {
    for (const item of batch) item.reply(Note, { n: item.message.n });
    if (batch[0].message.n === 0) throw new Error('disk full');
  };
  server.handleBatch(Reading, handler, { maxSize: 2, maxWaitMs: NEVER });
  const sender = (await client()).handle(Note, ({ n }) => pushes.push(n));
  for (const n of range(4)) sender.send(Reading, { n });
  expect(await sender.flush()).toMatchObject({ handled: 2, failed: 2 });
  await sender.close();
  expect(pushes).toEqual([2, 3]);
});

test("concurrent batches never hold one connection's messages at the same time", async () => {
  const { server, socket } = await serve();
  const [running, seen] = [new Set(), new Map()];
  let most = 0;
  const handler = async (batch) => {
    const ids = new Set(batch.map(({ connection }) => connection.id));
    for (const id of ids) expect(running.has(id) || !running.add(id)).toBe(false);
    most = Math.max(most, server.stats().types['test.Reading'].busy);
    await new Promise(setImmediate);
    for (const { connection, message } of batch)
      seen.set(connection.id, [...(seen.get(connection.id) ?? []), message.n]);
    for (const id of ids) running.delete(id);
  };
  server.handleBatch(Reading, handler, { maxSize: 7, concurrency: 3 });
  const peers = await Promise.all(range(4).map(() => socket()));
  await Promise.all(peers.map((peer) => peer.end(numbered(Reading, 200)).ended));
  expect([...seen.values()]).toEqual(Array(4).fill(range(200)));
  expect(most).toBeGreaterThan(1);
});

test('a batch that times out fails every item, and its signal aborts', async () => {
  const { server, client } = await serve();
  server.handleBatch(Reading, (_batch, { signal }) => once(signal, 'abort'), { timeoutMs: 10 });
  const sender = await client();
  for (const n of range(3)) sender.send(Reading, { n });
  expect((await sender.flush()).failures).toMatchObject(Array(3).fill({ code: 'timeout' }));
});

const echo = (batch) => {
  for (const { message, reply, fail } of batch) {
    if (message.n === 2) fail(new Error('no'));
    else reply(Pong, { n: message.n });
  }
};

test('after an item fails unanswered, no later reply of its batch goes out to take its place', async () => {
  const { server, socket } = await serve();
  server.handleBatch(Ping, echo, { maxSize: 4, maxWaitMs: NEVER });
  const peer = await socket();
  await peer.end(numbered(Ping, 4)).ended;
  expect(peer.received()).toEqual(numbered(Pong, 2));
});

test('the answer to a damaged request keeps its place among the replies of a run', async () => {
  const { server, socket } = await serve({ onFailure: ({ code }) => reply(Oops, { code }) });
  server.handleBatch(Ping, echo);
  const peer = await socket();
  await peer.end(Buffer.concat([frame(Ping, { n: 1 }), rawFrame(Ping.id, Buffer.of(8)), frame(Ping, { n: 3 })])).ended;
  const expected = [frame(Pong, { n: 1 }), frame(Oops, { code: 'bad_payload' }), frame(Pong, { n: 3 })];
  expect(peer.received()).toEqual(Buffer.concat(expected));
});
