import { createServer, defineType } from 'tagwire';
import { connectGateway } from 'tagwire/nats';
import { expect, onTestFinished, test } from 'vitest';
import { partitionOf } from '../../src/nats/format.js';
import { Login, Metric, Note, Reading } from '../support/messages.js';
import { hex, range, rawFrame, until } from '../support/sockets.js';
import { startProxy } from './proxy.js';
import { sendAll, setUp } from './support.js';

const numbersOf = (messages, type) => messages.map(({ data }) => type.decode(data).n);

test('a payload is stored as it was received, under the documented subject and headers', async (context) => {
  const { gateway, stored, count } = await setUp(context);
  const edge = await gateway({}, { onConnect: (connection) => connection.claim('né 7%') });
  edge.gateway.forward(Reading, { ordering: (reading) => reading.key });
  // Out of order, with a padded varint and an unknown field: encoding it again would change it.
  const payload = hex('12 01 61 08 8100 78 05');
  const socket = await edge.socket();
  socket.write(rawFrame(Reading.id, payload));
  await until(async () => (await count()) === 1);

  const [{ subject, data, header }] = await stored();
  expect(Buffer.from(data)).toEqual(payload);
  expect(subject).toBe(`tagwire.v1.msg.${partitionOf('key=a', 16)}.test.Reading`);
  expect(Object.fromEntries(header.keys().map((name) => [name, header.get(name)]))).toEqual({
    'Nats-Msg-Id': expect.stringMatching(/^[0-9a-f]{16}-1$/),
    'Tagwire-Connection': expect.stringMatching(/^[0-9a-f]{16}\.1$/),
    'Tagwire-Peer': `127.0.0.1:${socket.localPort}`,
    'Tagwire-Key': 'n%C3%A9%207%25',
    'Tagwire-Order': 'key=a',
  });
});

test("a connection's messages share a partition in the order sent, and unordered ones spread out", async (context) => {
  const { gateway, stored } = await setUp(context);
  const edge = await gateway({ stream: { partitions: 4 } });
  edge.gateway.forward(Note).forward(Reading).forward(Metric, { ordering: 'none' });
  const client = await edge.client();
  for (const n of range(300)) client.send(n % 3 ? Note : Reading, { n });
  expect(await sendAll(client, Metric, 8)).toMatchObject({ handled: 308, failed: 0 });

  const all = await stored();
  const partitionsOf = (messages) => new Set(messages.map(({ subject }) => subject.split('.')[3])).size;
  expect(numbersOf(all.slice(0, 300), Note)).toEqual(range(300));
  expect([partitionsOf(all.slice(0, 300)), partitionsOf(all.slice(300))]).toEqual([1, 4]);
});

test('while NATS is away nothing is confirmed and the sender is paused, and then everything is stored', async (context) => {
  const { server, gateway, count } = await setUp(context);
  const edge = await gateway();
  edge.gateway.forward(Note, { capacity: 100, maxSize: 100 });
  await server.kill();
  const client = await edge.client();
  const confirmed = sendAll(client, Note, 5000, () => ({ data: Buffer.alloc(500) }));
  await until(() => edge.warnings().filter(({ msg }) => /not storing/.test(msg)).length === 5);
  const { handled, failed, received, bufferedBytes } = edge.server.stats();
  expect({ handled, failed }).toEqual({ handled: 0, failed: 0 });
  expect(received).toBeLessThan(1000);
  expect(bufferedBytes).toBeLessThan(1024 * 1024);

  await server.start();
  expect(await confirmed).toMatchObject({ handled: 5000, failed: 0 });
  expect(await count()).toBe(5000);
});

test('messages whose answers were late are sent again, and stored once', async (context) => {
  const { server, gateway, stored } = await setUp(context);
  const edge = await gateway();
  edge.gateway.forward(Note);
  server.signal('SIGSTOP');
  const confirmed = sendAll(await edge.client(), Note, 200);
  await until(() => edge.warnings().some(({ msg }) => /no answer/.test(msg)));
  expect(edge.server.stats().handled).toBe(0);
  server.signal('SIGCONT');
  expect(await confirmed).toMatchObject({ handled: 200, failed: 0 });
  expect(numbersOf(await stored(), Note)).toEqual(range(200));
});

test.for([
  ['a key is never stored out of order', () => 'key', [0, 1, 2, 3, 4]],
  ["the rest of a connection's run is stored again behind it", 'connection', [0, 1, 3, 4, 2, 3, 4]],
])('when NATS misses one message, %s', async ([, ordering, expected], context) => {
  const { server, gateway, stored } = await setUp(context);
  let published = 0;
  const proxy = await startProxy(server.port, {
    toServer: (line) => !/^HPUB \S+\.msg\./.test(line) || ++published !== 3,
  });
  const edge = await gateway({ url: proxy.url });
  edge.gateway.forward(Note, { ordering });
  expect(await sendAll(await edge.client(), Note, 5)).toMatchObject({ handled: 5, failed: 0 });
  expect(numbersOf(await stored(), Note)).toEqual(expected);
});

test('a full stream pauses the sender until a worker makes room', async (context) => {
  const { gateway, worker } = await setUp(context);
  const edge = await gateway({ stream: { maxBytes: 20_000, partitions: 2 } });
  edge.gateway.forward(Reading, { ordering: (reading) => reading.key });
  const confirmed = sendAll(await edge.client(), Reading, 500);
  await until(() => edge.warnings().some(({ msg }) => /maximum bytes/.test(msg)));
  const seen = [];
  await (await worker()).worker.handle(Reading, ({ n }) => void seen.push(n)).start();
  expect(await confirmed).toMatchObject({ handled: 500, failed: 0 });
  await until(() => seen.length === 500);
  expect(seen).toEqual(range(500));
});

test("a message past NATS's payload limit, or the stream's, fails alone with a code", async (context) => {
  const { gateway, stored, manager } = await setUp(context);
  const edge = await gateway();
  await manager.streams.update('tagwire', { max_msg_size: 5000 });
  edge.gateway.forward(Note);
  const sizes = [1, 1024 * 1024, 1, 6000, 1];
  const { handled, failures } = await sendAll(await edge.client(), Note, 5, (n) => ({ data: Buffer.alloc(sizes[n]) }));
  expect(handled).toBe(3);
  expect(failures).toEqual([
    { position: 1, code: 'too_large_for_nats', message: expect.stringContaining('raise max_payload') },
    { position: 3, code: 'too_large_for_nats', message: expect.stringContaining('NATS refused') },
  ]);
  expect(numbersOf(await stored(), Note)).toEqual([0, 2, 4]);
});

test('what the guard refuses, and what does not decode, is not stored', async (context) => {
  const { gateway, count } = await setUp(context);
  const edge = await gateway({}, { guard: (type) => type !== Login });
  edge.gateway.forward(Note).forward(Login);
  (await edge.socket()).write(Buffer.concat([rawFrame(Login.id), rawFrame(Note.id, hex('08')), rawFrame(Note.id)]));
  await until(() => edge.server.stats().handled === 1);
  expect(edge.failures.map(({ code }) => code)).toEqual(['refused', 'bad_payload']);
  expect(await count()).toBe(1);
});

test('keys and type names stay text, whatever is in them', async (context) => {
  const { gateway, worker } = await setUp(context);
  const same = (bytes) => bytes;
  const Odd = defineType({ id: 77, typeName: '.odd *..> name.', encode: same, decode: same });
  const keys = ['a\r\nNats-Rollup: all', 'Nats-Expected-Stream:x', ' ', '%41', '😀.*.>'];
  const waiting = [...keys];
  const edge = await gateway({}, { onConnect: (connection) => connection.claim(waiting.shift()) });
  edge.gateway.forward(Odd, { ordering: (_bytes, connection) => connection.key });
  const seen = [];
  await (await worker()).worker.handle(Odd, (_bytes, sender) => void seen.push(sender.key)).start();
  for (const index of keys.keys()) {
    (await edge.client()).send(Odd, new Uint8Array());
    await until(() => seen.length > index);
  }
  expect(seen).toEqual(keys);
});

test('a key too long for a header fails its message, and holds up no other', async (context) => {
  const { gateway } = await setUp(context);
  const edge = await gateway();
  edge.gateway.forward(Reading, { ordering: (reading) => reading.key });
  const result = await sendAll(await edge.client(), Reading, 2, (n) => ({ key: 'k'.repeat(n ? 1 : 70_000) }));
  expect(result).toMatchObject({ handled: 1, failures: [{ position: 0, code: 'too_large_for_nats' }] });
});

test('a stream that is deleted is made again', async (context) => {
  const { gateway, manager, count } = await setUp(context);
  const edge = await gateway({ stream: { partitions: 3 } });
  edge.gateway.forward(Note);
  await manager.streams.delete('tagwire');
  expect(await sendAll(await edge.client(), Note, 10)).toMatchObject({ handled: 10 });
  expect(await count()).toBe(10);
});

test('a shutdown while NATS is away ends by its deadline, and confirms nothing', async (context) => {
  const { server, gateway } = await setUp(context);
  const edge = await gateway();
  edge.gateway.forward(Note);
  await server.kill();
  const confirmed = sendAll(await edge.client(), Note, 10).catch((error) => error.code);
  await until(() => edge.server.stats().received === 10);
  expect(await edge.gateway.shutdown({ timeoutMs: 50 })).toEqual({ abandoned: 10 });
  expect(await confirmed).toBe('connection_lost');
});

test('two names on one server keep their types and their workers apart', async (context) => {
  const { server, gateway, worker: join, count } = await setUp(context);
  const edge = await gateway({ stream: { partitions: 1 } });
  const second = await connectGateway(edge.server, { url: server.url, name: 'metrics' });
  onTestFinished(() => second.shutdown({ timeoutMs: 0 }));
  edge.gateway.forward(Note);
  second.forward(Metric);
  const client = await edge.client();
  await sendAll(client, Metric, 3);
  await sendAll(client, Note, 2);
  const { worker } = await join();
  await worker.handle(Note, () => {}).start();
  await until(async () => (await count()) === 0);
  expect([worker.stats().received, await count('metrics')]).toEqual([2, 3]);
});

test('a forwarded type has no other consumer, and no timeout', async (context) => {
  const { server: nats } = await setUp(context);
  const server = createServer().handle(Note, () => {});
  const gateway = await connectGateway(server, { url: nats.url });
  onTestFinished(() => gateway.shutdown());
  expect(() => gateway.forward(Note)).toThrow('a type has one consumer');
  expect(() => gateway.forward(Metric, { timeoutMs: 5 })).toThrow('"timeoutMs" is not an option of forward');
});
