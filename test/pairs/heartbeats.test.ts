// Heartbeats on slow lines, with and without TLS, while either side is behind for many timeouts.
import { TLSSocket } from 'node:tls';
import fc from 'fast-check';
import { createServer, reply } from 'tagwire';
import { expect, test } from 'vitest';
import { Login, Metric, Note, Ping, Pong } from '../support/messages.js';
import { ca, identity, range, recorder } from '../support/sockets.js';
import { checkModel, connectOver, createLine, expectEmpty, outcomeOf, sleep, UNHURRIED } from './support.js';

const HEARTBEAT = { intervalMs: 40, timeoutMs: 120 };
const tls = identity('server');
const step = fc.record({
  kind: fc.constantFrom('upload', 'push', 'requests', 'stream', 'idle'),
  count: fc.constantFrom(1, 8, 30),
  size: fc.constantFrom(0, 3000, 50_000),
  /** How long the one who takes the first message stops for. */
  stallMs: fc.constantFrom(0, 30, 400),
  isAwaited: fc.boolean(),
});
const scenario = fc.record({
  security: fc.constantFrom('none', 'tls', 'startTls'),
  line: fc.record({
    latencyMs: fc.constantFrom(0, 10),
    bytesPerMs: fc.constantFrom(Infinity, 20_000, 2000),
    bufferBytes: fc.constantFrom(4096, 200_000),
  }),
  maxBufferedBytes: fc.constantFrom(100_000, Infinity),
  steps: fc.array(step, { maxLength: 4 }),
  ending: fc.constantFrom(['close'], ['shutdown'], ['up'], ['down'], ['up', 'down']),
  /** When a close or a shutdown comes, if it does not wait for the steps. */
  earlyMs: fc.option(fc.nat(100), { freq: 2 }),
});

async function run({ security, line: settings, maxBufferedBytes, steps, ending, earlyMs }) {
  const [uploaded, pushed, closes] = [steps.map(() => []), steps.map(() => []), []];
  const dataOf = (index) => new Uint8Array(steps[index].size);
  const take = (lists) => async (note) => {
    const index = Number(note.text);
    if (note.n === 0) await sleep(steps[index].stallMs);
    lists[index].push(note.n);
  };
  const server = createServer({
    logger: recorder().logger,
    limits: { maxBufferedBytes },
    onClose: (_connection, reason) => closes.push(reason),
  });
  server.handle(Login, (_login, connection) => void connection.startTls(tls));
  server.handle(Note, take(uploaded));
  server.handle(Ping, ({ n }) => ({ n, data: dataOf(n) }));
  server.stream(Metric, function* ({ n: index }) {
    for (const n of range(steps[index].count)) yield reply(Pong, { n, data: dataOf(index) });
  });

  const line = createLine(settings);
  const connection = server.attach(security === 'tls' ? new TLSSocket(line.far, { isServer: true, ...tls }) : line.far);
  const client = await connectOver(async () => line.near, {
    heartbeat: HEARTBEAT,
    limits: { maxBufferedBytes },
    logger: recorder().logger,
    async onConnect(fresh) {
      if (security === 'startTls') await fresh.request(Login, {});
      if (security !== 'none') await fresh.startTls({ ca });
    },
  });
  client.handle(Note, take(pushed));
  // The server has then finished its handshake, and knows that this peer can be told of a shutdown.
  await client.flush();

  const sent = { upload: steps.map(() => []), push: steps.map(() => []) };
  let isEnding = false;
  async function sendAll(sender, index) {
    for (const n of range(steps[index].count)) {
      if (isEnding) return;
      sent[steps[index].kind][index].push(n);
      if (!sender.send(Note, { n, text: `${index}`, data: dataOf(index) })) await sender.drained();
    }
  }
  const WORK = {
    idle: (index) => sleep(steps[index].stallMs),
    upload: (index) => sendAll(client, index),
    push: (index) => sendAll(connection, index),
    requests: (index) => Promise.all(range(steps[index].count).map(() => client.request(Ping, { n: index }))),
    async stream(index) {
      for await (const { n } of client.stream(Metric, { n: index }, { reply: Pong, window: 16 })) {
        await take(pushed)({ n, text: `${index}` });
      }
    },
  };
  async function work() {
    const running = [];
    for (const [index, { kind, isAwaited }] of steps.entries()) {
      running.push(outcomeOf(WORK[kind](index)));
      if (isAwaited) await running.at(-1);
    }
    return (await Promise.all(running)).map(({ error }) => error?.code).filter(Boolean);
  }
  const isEarly = earlyMs !== null && ['close', 'shutdown'].includes(ending[0]);
  const worked = work();
  if (isEarly) await sleep(earlyMs);
  else expect([await worked, (await client.flush()).failed]).toEqual([[], 0]);
  isEnding = true;
  const expected = (...kinds) => steps.map(({ kind, count }) => (kinds.includes(kind) ? range(count) : []));

  if (ending[0] === 'close') await client.close();
  else if (ending[0] === 'shutdown') await server.shutdown();
  else {
    while (pushed.flat().length < expected('push', 'stream').flat().length && !connection.closed) await sleep(10);
    expect(connection.closed).toBe(false);
    for (const direction of ending) line[direction].isSilent = true;
    // One side's end may be what tells the other.
    await sleep(3 * HEARTBEAT.timeoutMs);
    const { reason } = await Promise.race([client.closed, sleep(1).then(() => ({}))]);
    expect([reason, closes[0]]).toContain('silent');
    expect([reason, closes[0]]).not.toContain(undefined);
  }
  const error = await client.closed;
  await server.shutdown();
  if (ending[0] === 'close') expect([error, closes]).toEqual([undefined, ['end']]);
  if (ending[0] === 'shutdown') expect([error.reason, closes]).toEqual(['shutdown', ['shutdown']]);
  for (const code of await worked) expect(['connection_lost', 'connection_closed', 'shutdown']).toContain(code);
  if (!isEarly) expect([uploaded, pushed]).toEqual([expected('upload'), expected('push', 'stream')]);
  // A shutdown takes only what it had read. Anything else that was sent before the end arrives.
  expect(uploaded).toEqual(ending[0] === 'shutdown' ? uploaded.map(({ length }) => range(length)) : sent.upload);
  expect(pushed.map((each, index) => (steps[index].kind === 'push' ? each : []))).toEqual(sent.push);
  expectEmpty(server);
}

test('a slow line or a backlog is never taken for silence, and a dead line always is', UNHURRIED, () =>
  checkModel(scenario, run, { runs: 30, msPerTurn: 2 }),
);
