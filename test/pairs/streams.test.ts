// Clients stream, call, cancel and resend while their server shuts down and the next one takes over.
import fc from 'fast-check';
import { createServer, reply } from 'tagwire';
import { expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { Metric, Note, Ping, Reading } from '../support/messages.js';
import { framesIn, range, rawFrame, recorder, serve, until } from '../support/sockets.js';
import { checkModel, connectOver, createLine, expectEmpty, outcomeOf, sleep, UNHURRIED } from './support.js';

const CALL = 0xffff0000;
const ms = fc.constantFrom(0, 0, 1, 3, 10);
const step = (kind, fields = {}) => fc.record({ kind: fc.constant(kind), afterMs: ms, ...fields });
const stream = step('stream', {
  count: fc.constantFrom(0, 3, 20, 20, Infinity),
  window: fc.constantFrom(1, 2, 8, 256),
  size: fc.constantFrom(0, 0, 0, 40_000),
  writeMs: ms,
  readMs: ms,
  ending: fc.constantFrom('leave', 'abort'),
  take: fc.nat(30),
});
const steps = fc.oneof(
  { weight: 6, arbitrary: stream },
  { weight: 6, arbitrary: step('send', { count: fc.integer({ min: 1, max: 10 }), handleMs: ms }) },
  { weight: 3, arbitrary: step('request', { handleMs: ms, abortMs: fc.option(ms, { freq: 2 }) }) },
  { weight: 3, arbitrary: step('flush') },
  { weight: 1, arbitrary: fc.oneof(step('reset'), step('reconnect')) },
);
const scenario = fc.record({
  peers: fc.array(
    fc.record({
      steps: fc.array(steps, { maxLength: 10, size: 'max' }),
      resend: fc.constantFrom(true, true, false),
      line: fc.record({ latencyMs: fc.constantFrom(0, 2, 8), bytesPerMs: fc.constantFrom(Infinity, 30_000) }),
    }),
    { minLength: 1, maxLength: 3 },
  ),
  shutdown: fc.option(
    fc.record({ atMs: fc.nat(60), spreadMs: fc.constantFrom(0, 0, 40), timeoutMs: fc.constantFrom(0, 5, 20_000) }),
  ),
});

/** `jobs` are the steps by their numbers, which the messages carry. */
function startServer(jobs, handled) {
  const { logger, warnings } = recorder();
  const server = createServer({ logger });
  server.handle(Note, async ({ n, text }) => {
    const job = jobs[Number(text)];
    handled[job.from].push(n);
    if (job.handleMs > 0) await sleep(job.handleMs);
  });
  const answer = async ({ n }) => {
    jobs[n].starts++;
    await sleep(jobs[n].handleMs);
    return { n };
  };
  server.handle(Ping, answer, { cancellable: true });
  server.stream(Metric, async function* ({ n: number }) {
    const job = jobs[number];
    job.starts++;
    job.isOpen = true;
    try {
      for (let n = 0; n < job.count; n++) {
        job.ahead = Math.max(job.ahead, n - job.taken.length);
        yield reply(Reading, { n, key: 'x'.repeat(job.size) });
        if (job.writeMs > 0) await sleep(job.writeMs);
      }
    } finally {
      job.isOpen = false;
    }
  });
  return { server, warnings, lines: [] };
}

async function read(client, job) {
  const controller = new AbortController();
  const options = { reply: Reading, window: job.window, signal: controller.signal };
  for await (const { n } of client.stream(Metric, { n: job.number }, options)) {
    job.taken.push(n);
    if (job.taken.length > job.take && job.ending === 'leave') return;
    if (job.taken.length > job.take) controller.abort({ code: 'aborted' });
    if (job.readMs > 0) await sleep(job.readMs);
  }
  expect(job.taken).toHaveLength(job.count);
}

async function ask(client, { number: n, abortMs }) {
  const controller = new AbortController();
  if (abortMs !== null) setTimeout(() => controller.abort({ code: 'aborted' }), abortMs);
  expect((await client.request(Ping, { n }, { signal: controller.signal })).n).toBe(n);
}

async function run({ peers, shutdown }) {
  const jobs = peers
    .flatMap(({ steps }, from) => steps.map((each) => ({ ...each, from })))
    .map((each, number) => ({ ...each, number, starts: 0, ahead: 0, taken: [] }));
  const handled = peers.map(() => []);
  const [old, next] = [startServer(jobs, handled), startServer(jobs, handled)];
  let serving = old;

  async function talk({ resend, line: settings }, from) {
    const lines = [];
    async function dial() {
      const line = createLine(settings);
      lines.push(line);
      serving.lines.push(line);
      serving.server.attach(line.far);
      return line.near;
    }
    const client = await connectOver(dial, {
      resend: resend && { flushIntervalMs: 5 },
      reconnect: { minDelayMs: 2, maxDelayMs: 8 },
      heartbeat: { intervalMs: 20, timeoutMs: 200 },
      logger: recorder().logger,
    });
    const own = jobs.filter((job) => job.from === from);
    const outcomes = [];
    let sent = 0;
    async function flush() {
      const before = sent;
      await client.flush();
      if (resend) expect(handled[from]).toEqual(expect.arrayContaining(range(before)));
    }
    for (const job of own) {
      if (job.afterMs > 0) await sleep(job.afterMs);
      if (job.kind === 'send')
        for (const _ of range(job.count)) client.send(Note, { n: sent++, text: `${job.number}` });
      else if (job.kind === 'reset') lines.at(-1).reset();
      else if (job.kind === 'reconnect') client.reconnect();
      else outcomes.push(outcomeOf({ stream: read, request: ask, flush }[job.kind](client, job)));
    }
    const errors = (await Promise.all(outcomes)).map(({ error }) => error).filter(Boolean);
    const closed = await outcomeOf(client.close());

    const isDisturbed = shutdown !== null || own.some(({ kind }) => kind === 'reset' || kind === 'reconnect');
    const allowed = isDisturbed ? ['aborted', 'connection_lost', 'shutdown'] : ['aborted'];
    for (const error of errors) if (!allowed.includes(error.code)) throw error;
    if (resend || !isDisturbed) expect([closed.error, [...new Set(handled[from])]]).toEqual([undefined, range(sent)]);
    if (!resend || !isDisturbed) expect(new Set(handled[from]).size).toBe(handled[from].length);
  }

  const talks = Promise.all(peers.map(talk));
  async function deploy({ atMs, ...options }) {
    await sleep(atMs);
    serving = next;
    const { abandoned } = await old.server.shutdown(options);
    if (options.timeoutMs > 1000) expect(abandoned).toBe(0);
  }
  await Promise.all([talks, shutdown && deploy(shutdown)]);
  for (const { server } of [old, next]) await server.shutdown();
  // A generator that was asleep ends when it wakes.
  await sleep(20);

  for (const { server, lines, warnings } of [old, next]) {
    expectEmpty(server);
    const frames = lines.flatMap(({ up }) => framesIn(Buffer.concat(up.delivered)));
    const untaken = frames.filter(({ id }) => id <= CALL).length - server.stats().received;
    expect(
      warnings().some(({ msg }) => msg.includes('as the connection was closing')),
      `the log, with ${untaken} messages not taken`,
    ).toBe(untaken > 0);
  }
  for (const { starts, isOpen, taken, ahead, window } of jobs) {
    expect([starts <= 1, isOpen === true, taken]).toEqual([true, false, range(taken.length)]);
    expect(ahead).toBeLessThanOrEqual(window ?? 0);
  }
}

test('streams and calls end once and in order, and resend loses nothing, across a shutdown', UNHURRIED, () =>
  checkModel(scenario, run, { runs: 60 }),
);

test('streams that share a slow line take turns', async () => {
  const server = createServer({ logger: recorder().logger });
  server.stream(Metric, function* () {
    for (;;) yield reply(Note, { data: new Uint8Array(70_000) });
  });
  const clock = useClock();
  const line = createLine({ bytesPerMs: 20_000 });
  server.attach(line.far);
  const client = await connectOver(async () => line.near, {});
  const counts = range(5).map(() => 0);
  const readers = counts.map(async (_, index) => {
    for await (const _note of client.stream(Metric, {}, { reply: Note })) counts[index]++;
  });
  const ends = Promise.allSettled(readers);
  await clock.until(() => Math.max(...counts) >= 20, 1);
  expect(Math.min(...counts)).toBeGreaterThanOrEqual(15);
  await clock.settle(Promise.all([server.shutdown(), ends]), 1);
  expectEmpty(server);
});

test.each([
  ['a flush, a heartbeat, a cancel and a credit', [2, 6, 7, 8].map((id) => CALL + id), 0],
  ['a cancel and a call', [CALL + 7, CALL], 1],
  ['a flush and a message', [CALL + 2, Note.id], 1],
])("after the server's half-close, %s are logged only if a message is lost", async (_what, ids, lines) => {
  const { server, socket, warnings } = await serve();
  const peer = await socket();
  await until(() => server.connections.length === 1);
  // The clock stands still, so that the server waits for this peer.
  useClock();
  const done = server.shutdown();
  await peer.ended;
  peer.end(Buffer.concat(ids.map((id) => rawFrame(id))));
  await done;
  expect(warnings()).toHaveLength(lines);
});
