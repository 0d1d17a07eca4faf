// Throws random mixes at a whole server in memory, and checks order, bounds and accounting against what was sent.
import fc from 'fast-check';
import { createServer } from 'tagwire';
import { expect, test } from 'vitest';
import { Flushed } from '../../src/gen/index.js';
import { createPipe } from '../../src/testing/pipe.js';
import { Login, Metric, Note, Reading } from '../support/messages.js';
import { framesIn, hex, rawFrame, recorder } from '../support/sockets.js';

const TYPES = [Note, Reading, Metric, Login].map(({ id }) => id);
const nextTurn = () => new Promise(setImmediate);
const small = fc.integer({ min: 1, max: 4 });

const consumer = fc.record({
  kind: fc.constantFrom('handle', 'handle', 'handleBatch', 'channel'),
  ordering: fc.constantFrom('connection', 'connection', 'none', 'key'),
  whenFull: fc.constantFrom('pause', 'pause', 'pause', 'drop'),
  capacity: fc.oneof(small, fc.constant(20)),
  concurrency: small,
  maxSize: fc.oneof(small, fc.constant(12)),
});
const message = fc.record({
  type: fc.nat(TYPES.length - 1),
  key: fc.nat(2),
  /** 0 is synchronous, 1 a microtask, and more is that many turns of the event loop. */
  delay: fc.nat(3),
  fate: fc.constantFrom(...Array(12).fill('fine'), 'throws', 'damaged', 'unknown', 'refused', 'closes'),
  flush: fc.nat(5).map((roll) => roll === 0),
  size: fc.constantFrom(...Array(20).fill(0), 30_000, 90_000),
});
/** Like messages in a row take a way of their own. */
const row = fc
  .tuple(message, fc.array(message, { maxLength: 8 }))
  .map(([{ type, delay }, some]) => some.map((each) => ({ ...each, type, delay, flush: false, size: 0 })));
const peer = fc.record({
  messages: fc.array(fc.oneof(message, message, row), { maxLength: 20, size: 'max' }).map((some) => some.flat()),
  cuts: fc.array(fc.nat(), { maxLength: 6 }),
  ending: fc.constantFrom('end', 'end', 'end', 'reset'),
});
const scenario = fc.record({
  consumers: fc.tuple(...TYPES.map(() => consumer)),
  peers: fc.array(peer, { minLength: 1, maxLength: 4 }),
  guarded: fc.boolean(),
  maxBufferedBytes: fc.constantFrom(1000, 150_000, Infinity),
  shutdownAfter: fc.option(fc.tuple(fc.nat(20), fc.constantFrom(0, 20_000)), { freq: 2 }),
});

/** A payload here is the number of its peer, its own number, and whether it is damaged. */
const typeOf = (id) => ({
  id,
  typeName: `type${id}`,
  encode: (bytes) => bytes,
  decode: (bytes) => (bytes[2] === 1 ? JSON.parse('{') : { from: bytes[0], at: bytes[1] }),
});

/** Found by a longer run: one channel's release let a handler overtake what another channel's loop had yet to see. */
const twoChannels = {
  consumers: [['handle', 'key'], ['channel'], ['handle'], ['channel']].map(([kind, ordering = 'connection']) => ({
    kind,
    ordering,
    whenFull: 'pause',
    capacity: 1,
    concurrency: 1,
    maxSize: 1,
  })),
  peers: [
    [0, 0, 3, 1, 0],
    [0, 1],
  ].map((types, from) => ({
    messages: types.map((type, at) => ({
      type,
      key: 0,
      delay: from + at === 0 ? 2 : 0,
      fate: 'fine',
      flush: true,
      size: 0,
    })),
    cuts: [],
    ending: 'end',
  })),
  guarded: true,
  maxBufferedBytes: 1000,
  shutdownAfter: null,
};

async function run({ consumers, peers: drafts, guarded, maxBufferedBytes, shutdownAfter }) {
  const peers = drafts.map((draft) => ({
    ...draft,
    messages: draft.messages.filter(({ fate }) => guarded || fate !== 'refused').slice(0, 120),
  }));
  const sent = peers.map(({ messages }) =>
    messages.map((each, at) => ({ ...each, at, state: 'sent', outcome: undefined })),
  );
  const orderingOf = ({ type, fate }) => (fate === 'unknown' ? 'none' : consumers[type].ordering);
  const [problems, runningKeys, closes] = [[], new Map(), []];
  const check = (holds, what) => holds || problems.push(what);
  const types = [...TYPES, 99].map(typeOf);
  const REFUSED_ID = 99;

  /** `together` are the messages of the same batch. */
  function start({ from, at }, together = []) {
    const own = sent[from][at];
    check(own.state === 'sent', `${from}.${at} started twice`);
    for (const earlier of sent[from].slice(0, at)) {
      if (earlier.state === 'done' || (earlier.state === 'sent' && earlier.outcome) || together.includes(earlier))
        continue;
      const sameKey = orderingOf(own) === 'key' && earlier.type === own.type && earlier.key === own.key;
      check(
        orderingOf(earlier) !== 'connection' && !(sameKey && earlier.fate !== 'unknown'),
        `${from}.${at} overtook ${earlier.at}`,
      );
    }
    const lane = `${own.type} ${own.key}`;
    if (orderingOf(own) === 'key')
      check(!runningKeys.has(lane) || together.includes(runningKeys.get(lane)), `${lane} overlaps`);
    runningKeys.set(lane, own);
    own.state = 'running';
    const { queued, capacity, busy, concurrency } = server.stats().types[types[own.type].typeName];
    check(queued <= capacity && busy <= concurrency, 'a bound was passed');
    return own;
  }
  function finish(own, connection) {
    own.state = 'done';
    runningKeys.delete(`${own.type} ${own.key}`);
    if (own.fate === 'closes') connection.close();
    if (own.fate === 'throws') throw new Error('thrown');
  }
  async function pause(delay) {
    for (let left = delay; left > 1; left--) await nextTurn();
  }

  const server = createServer({
    logger: recorder().logger,
    limits: { maxBufferedBytes },
    guard: guarded ? (type) => type.id !== REFUSED_ID : undefined,
    onClose: (connection) => closes.push(connection.id),
    onFailure({ code, payload }) {
      const own = sent[payload[0]][payload[1]];
      check(own.outcome === undefined, 'a message failed twice');
      own.outcome = code;
    },
  });
  server.handle(types.at(-1), () => problems.push('a refused message ran'));
  const loops = consumers.map(async (settings, index) => {
    if (settings.kind === 'channel' && settings.ordering === 'key') settings.ordering = 'none';
    const { kind, capacity, concurrency, maxSize, whenFull } = settings;
    const ordering = settings.ordering === 'key' ? ({ from, at }) => sent[from][at].key : settings.ordering;
    const options = { capacity, ordering, whenFull };
    if (kind === 'handle') {
      const handler = (value, connection) => {
        const own = start(value);
        return own.delay === 0 ? finish(own, connection) : pause(own.delay).then(() => finish(own, connection));
      };
      server.handle(types[index], handler, { ...options, concurrency, capacity: capacity - 1 });
    } else if (kind === 'handleBatch') {
      const handler = async (batch) => {
        const together = [];
        for (const item of batch) together.push(start(item.message, together));
        await pause(together[0].delay);
        for (const [at, item] of batch.entries())
          await (async () => finish(together[at], item.connection))().catch(item.fail);
      };
      server.handleBatch(types[index], handler, { ...options, concurrency, maxSize });
    } else {
      for await (const { message: value, connection } of server.channel(types[index], options)) {
        const own = start(value);
        if (own.fate === 'throws') own.fate = 'fine';
        finish(own, connection);
        await pause(own.delay);
      }
    }
  });

  const talks = peers.map(async ({ messages, cuts, ending }, from) => {
    const [near, far] = createPipe();
    const received = [];
    const gone = new Promise((resolve) => near.on('data', (chunk) => received.push(chunk)).on('close', resolve));
    server.attach(far);
    const bytes = Buffer.concat(
      messages.flatMap(({ type, fate, flush, size }, at) => [
        rawFrame(
          { unknown: 98, refused: REFUSED_ID }[fate] ?? TYPES[type],
          Buffer.concat([Buffer.of(from, at, fate === 'damaged' ? 1 : 0), Buffer.alloc(size)]),
        ),
        flush ? rawFrame(0xffff0002, Buffer.of(8, at + 1)) : hex(''),
      ]),
    );
    const ends = [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
    for (const [index, end] of ends.entries()) {
      if (ending === 'reset' && index === ends.length - 1) break;
      for (let at = ends[index - 1] ?? 0; at < end; at += 65_536)
        near.write(bytes.subarray(at, Math.min(end, at + 65_536)));
      await nextTurn();
    }
    if (ending === 'reset') near.destroy();
    else near.end();
    await gone;
    return framesIn(Buffer.concat(received))
      .filter(({ id }) => id === 0xffff0003)
      .map(({ payload }) => Flushed.decode(payload));
  });

  if (shutdownAfter) await pause(shutdownAfter[0]);
  else while (closes.length < peers.length) await nextTurn();
  await server.shutdown({ timeoutMs: shutdownAfter?.[1] });
  const confirmations = await Promise.all(talks);
  await Promise.all(loops);
  while (closes.length < peers.length) await nextTurn();

  const all = sent.flat();
  const isHandled = ({ state, outcome }) => state === 'done' && outcome === undefined;
  expect(problems).toEqual([]);
  expect(new Set(closes).size).toBe(closes.length);
  expect(server.stats()).toMatchObject({
    handled: all.filter(isHandled).length,
    failed: all.filter(({ outcome }) => outcome).length,
    pending: 0,
    connections: 0,
    bufferedBytes: 0,
    unsentBytes: 0,
  });
  for (const [from, { ending }] of peers.entries()) {
    for (const { token, handled, failed } of confirmations[from]) {
      const before = sent[from].slice(0, Number(token));
      expect([Number(handled), Number(handled + failed)]).toEqual([before.filter(isHandled).length, before.length]);
    }
    const undisturbed = ending === 'end' && !shutdownAfter && !sent[from].some(({ fate }) => fate === 'closes');
    if (!undisturbed) continue;
    expect(confirmations[from]).toHaveLength(sent[from].filter(({ flush }) => flush).length);
    for (const own of sent[from]) {
      const expected = { throws: 'internal', damaged: 'bad_payload', unknown: 'unknown_type', refused: 'refused' }[
        own.fate
      ];
      if (own.outcome === 'dropped') expect(consumers[own.type].whenFull).toBe('drop');
      else
        expect([own.outcome, own.state === 'done']).toEqual([expected, own.fate === 'fine' || own.fate === 'throws']);
    }
  }
}

test('order, bounds and accounting hold for any mix of types, delays, failures, splits and endings', {
  timeout: 3_600_000,
}, async () => {
  const options = {
    seed: Number(process.env.FUZZ_SEED ?? 1),
    numRuns: Number(process.env.FUZZ_RUNS ?? 400),
    timeout: 20_000,
  };
  await fc.assert(fc.asyncProperty(scenario, run), { ...options, examples: [[twoChannels]] });
});
