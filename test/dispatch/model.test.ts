// Throws random mixes at a whole server in memory, on a clock that the test drives, and checks order, bounds, answers
// and accounting against what was sent.

import fc from 'fast-check';
import { createServer, reply } from 'tagwire';
import { expect, test } from 'vitest';
import { Flushed, Result } from '../../src/gen/index.js';
import { createPipe } from '../../src/testing/pipe.js';
import { driveClock, nextTurn } from '../support/clock.js';
import { fuzzOptions } from '../support/fuzz.js';
import { hex, rawFrame, recorder } from '../support/sockets.js';
import { framesOf, replyTo, WIRES } from './model-wires.js';

const TYPES = [1, 2, 3, 4];
const [REFUSED_ID, UNKNOWN_ID, REPLY_ID] = [5, 6, 7];
/** A turn of the event loop takes a millisecond. */
const [TIMEOUT_MS, SLOW_MS] = [12, 40];
const small = fc.integer({ min: 1, max: 4 });

const consumer = fc.record({
  kind: fc.constantFrom('handle', 'handle', 'handleBatch', 'channel'),
  ordering: fc.constantFrom('connection', 'connection', 'none', 'key'),
  whenFull: fc.constantFrom('pause', 'pause', 'pause', 'drop'),
  capacity: fc.oneof(small, fc.constant(20)),
  concurrency: small,
  maxSize: fc.oneof(small, fc.constant(12)),
  timeoutMs: fc.constantFrom(Infinity, Infinity, TIMEOUT_MS),
});
const message = fc.record({
  type: fc.nat(TYPES.length - 1),
  key: fc.nat(2),
  /** 0 is synchronous, 1 a microtask, 2 and 3 turns of the event loop, and the last a timer. */
  delay: fc.constantFrom(0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3, SLOW_MS),
  /** How long it holds the event loop. */
  costMs: fc.constantFrom(0, 0, 0, 0, 0.5, 3),
  isCall: fc.boolean(),
  replies: fc.boolean(),
  fate: fc.constantFrom(...Array(12).fill('fine'), 'throws', 'damaged', 'unknown', 'refused', 'closes'),
  flush: fc.nat(5).map((roll) => roll === 0),
  size: fc.constantFrom(...Array(20).fill(0), 30_000, 90_000),
});
/** Like messages in a row may share a batch. */
const row = fc
  .tuple(message, fc.array(message, { maxLength: 8 }))
  .map(([{ type, delay }, some]) => some.map((each) => ({ ...each, type, delay, flush: false, size: 0 })));
const peer = fc.record({
  messages: fc.array(fc.oneof(message, message, row), { maxLength: 20, size: 'max' }).map((some) => some.flat()),
  cuts: fc.array(fc.nat(), { maxLength: 6 }),
  ending: fc.constantFrom('end', 'end', 'end', 'reset'),
  wire: fc.constantFrom('default', 'default', ...Object.keys(WIRES)),
});
const scenario = fc.record({
  consumers: fc.tuple(...TYPES.map(() => consumer)),
  peers: fc.array(peer, { minLength: 1, maxLength: 4 }),
  guarded: fc.boolean(),
  maxBufferedBytes: fc.constantFrom(1000, 150_000, Infinity),
  maxMessagesPerSecond: fc.constantFrom(Infinity, Infinity, Infinity, 25),
  shutdownAfter: fc.option(fc.tuple(fc.nat(20), fc.constantFrom(0, 10, 20_000)), { freq: 2 }),
});

/** A payload here is the number of its peer, its own number, and whether it is damaged. */
const typeOf = (id) => ({
  id,
  typeName: `model.T${id}`,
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
    timeoutMs: Infinity,
  })),
  peers: [
    [0, 0, 3, 1, 0],
    [0, 1],
  ].map((types, from) => ({
    messages: types.map((type, at) => ({
      type,
      key: 0,
      delay: from + at === 0 ? 2 : 0,
      costMs: 0,
      fate: 'fine',
      flush: true,
      size: 0,
    })),
    cuts: [],
    ending: 'end',
    wire: 'default',
  })),
  guarded: true,
  maxBufferedBytes: 1000,
  maxMessagesPerSecond: Infinity,
  shutdownAfter: null,
};

async function run({ consumers, peers: drafts, guarded, shutdownAfter, ...limits }, clock) {
  const peers = drafts.map((draft) => ({
    ...draft,
    messages: draft.messages
      .filter(({ fate }) => guarded || fate !== 'refused')
      .slice(0, 120)
      .map((each) => (draft.wire === 'default' ? each : { ...each, flush: false, isCall: false })),
  }));
  const sent = peers.map(({ messages }) =>
    messages.map((each, at) => ({ ...each, at, state: 'sent', outcome: undefined })),
  );
  const orderingOf = ({ type, fate }) => (fate === 'unknown' ? 'none' : consumers[type].ordering);
  const [problems, runningKeys, closes, connections] = [[], new Map(), [], []];
  const check = (holds, what) => holds || problems.push(what);
  const types = [...TYPES, REFUSED_ID].map(typeOf);
  const Reply = typeOf(REPLY_ID);
  let isShuttingDown = false;

  /** `together` are the messages of the same batch. */
  function start({ from, at }, context, together = []) {
    const own = sent[from][at];
    own.context = context;
    own.startedAt = together[0]?.startedAt ?? performance.now();
    const paidFor = limits.maxMessagesPerSecond * (1 + performance.now() / 1000);
    const isOpen = !isShuttingDown && !connections[from].closed;
    check(at < paidFor || !isOpen, `${from}.${at} passed the rate limit`);
    clock.spend(own.costMs);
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
    const { queued, capacity, busy, concurrency, pending } = server.stats().types[types[own.type].typeName];
    check(pending >= queued + (context ? Math.min(busy, 1) : 0) || own.outcome, 'a started message is not counted');
    check(queued <= capacity && busy <= concurrency, 'a bound was passed');
    return own;
  }
  function finish(own, connection) {
    own.state = 'done';
    runningKeys.delete(`${own.type} ${own.key}`);
    if (own.fate === 'closes') connection.close();
    if (own.fate === 'throws') throw new Error('thrown');
    return own.replies ? reply(Reply, replyTo(own.at)) : undefined;
  }
  async function pause(delay) {
    if (delay === SLOW_MS) await new Promise((resolve) => setTimeout(resolve, delay));
    else for (let left = delay; left > 1; left--) await nextTurn();
  }

  const server = createServer({
    logger: recorder().logger,
    limits,
    guard: guarded ? (type) => type.id !== REFUSED_ID : undefined,
    onClose: (connection) => closes.push(connection.id),
    onFailure({ code, payload }) {
      const own = sent[payload[0]][payload[1]];
      check(own.outcome === undefined, 'a message failed twice');
      if (code === 'timeout') {
        check(performance.now() - own.startedAt >= consumers[own.type].timeoutMs, 'a message timed out early');
      }
      own.outcome = code;
    },
  });
  server.handle(types.at(-1), () => problems.push('a refused message ran'));
  const loops = consumers.map(async (settings, index) => {
    if (settings.kind === 'channel' && settings.ordering === 'key') settings.ordering = 'none';
    const { kind, capacity, concurrency, maxSize, whenFull, timeoutMs } = settings;
    const ordering = settings.ordering === 'key' ? ({ from, at }) => sent[from][at].key : settings.ordering;
    const options = { capacity, ordering, whenFull };
    if (kind === 'handle') {
      const handler = (value, connection, context) => {
        const own = start(value, context);
        own.mustTimeOut = own.delay > timeoutMs;
        return own.delay === 0 ? finish(own, connection) : pause(own.delay).then(() => finish(own, connection));
      };
      server.handle(types[index], handler, { ...options, concurrency, timeoutMs, capacity: capacity - 1 });
    } else if (kind === 'handleBatch') {
      const handler = async (batch) => {
        const together = [];
        for (const item of batch) together.push(start(item.message, item, together));
        await pause(together[0].delay);
        for (const [at, item] of batch.entries()) {
          const answer = await (async () => finish(together[at], item.connection))().catch(item.fail);
          if (answer) item.reply(Reply, replyTo(together[at].at));
        }
      };
      server.handleBatch(types[index], handler, { ...options, concurrency, timeoutMs, maxSize });
    } else {
      for await (const { message: value, connection } of server.channel(types[index], options)) {
        const own = start(value);
        if (own.fate === 'throws') own.fate = 'fine';
        own.replies = false;
        finish(own, connection);
        await pause(own.delay);
      }
    }
  });

  const talks = peers.map(async ({ messages, cuts, ending, wire }, from) => {
    const [near, far] = createPipe();
    const received = [];
    const gone = new Promise((resolve) => near.on('data', (chunk) => received.push(chunk)).on('close', resolve));
    connections[from] = server.attach(far, WIRES[wire].options);
    const bytes = Buffer.concat(
      messages.flatMap(({ type, fate, flush, size, isCall }, at) => [
        WIRES[wire].frame(
          { unknown: UNKNOWN_ID, refused: REFUSED_ID }[fate] ?? TYPES[type],
          Buffer.concat([Buffer.of(from, at, fate === 'damaged' ? 1 : 0), Buffer.alloc(size)]),
          at + 1,
          isCall,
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
    return framesOf(received);
  });

  if (shutdownAfter) await clock.settle(pause(shutdownAfter[0]), 1);
  else await clock.until(() => closes.length === peers.length, 1);
  isShuttingDown = true;
  await clock.settle(server.shutdown({ timeoutMs: shutdownAfter?.[1] }), 1);
  const answers = await clock.settle(Promise.all(talks), 1);
  await clock.settle(Promise.all(loops), 1);
  await clock.until(() => closes.length === peers.length, 1);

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
  for (const [from, { ending, wire }] of peers.entries()) {
    const framesWith = (id) => answers[from].filter((frame) => frame.id === id).map(({ payload }) => payload);
    const confirmations = framesWith(0xffff0003).map((payload) => Flushed.decode(payload));
    const results = framesWith(0xffff0001).map((payload) => Result.decode(payload));
    const replies = answers[from].filter(({ id }) => id < 0xffff0000).map(WIRES[wire].replyOf);
    const ended = results.filter(({ more }) => !more);

    for (const { at, context } of sent[from].filter((each) => each.context)) {
      expect([...context.payload.subarray(0, 2), context.header.seq]).toEqual([
        from,
        at,
        wire === 'default' ? undefined : at + 1,
      ]);
    }
    for (const { at, seq } of replies) expect([seq, isHandled(sent[from][at])]).toEqual([at + 1, true]);
    const inOrder = replies.map(({ at }) => at).filter((at) => orderingOf(sent[from][at]) === 'connection');
    expect(inOrder).toEqual(inOrder.toSorted((a, b) => a - b));
    expect(new Set(ended.map(({ callId }) => callId)).size).toBe(ended.length);
    for (const { callId, error } of ended) {
      const own = sent[from][callId - 1];
      expect([own.isCall, error?.code, isHandled(own)]).toEqual([true, own.outcome, error === undefined]);
    }
    for (const { token, handled, failed, failures } of confirmations) {
      const before = sent[from].slice(0, Number(token));
      for (const { position, code } of failures) expect(code).toBe(before[Number(position)].outcome);
      expect(before.filter(({ outcome }) => outcome === 'shutdown' || outcome === 'connection_closed')).toEqual([]);
      expect([Number(handled), Number(handled + failed)]).toEqual([before.filter(isHandled).length, before.length]);
    }
    const undisturbed = ending === 'end' && !shutdownAfter && !sent[from].some(({ fate }) => fate === 'closes');
    if (!undisturbed) continue;
    expect(confirmations).toHaveLength(sent[from].filter(({ flush }) => flush).length);
    expect(ended).toHaveLength(sent[from].filter(({ isCall }) => isCall).length);
    const replied = [
      ...replies.map(({ at }) => at),
      ...results.filter(({ typeId }) => typeId === REPLY_ID).map(({ payload }) => payload[1]),
    ];
    const owed = sent[from].filter((own) => own.replies && isHandled(own)).map(({ at }) => at);
    expect(replied.sort((a, b) => a - b)).toEqual(owed);
    for (const own of sent[from]) {
      const expected = { throws: 'internal', damaged: 'bad_payload', unknown: 'unknown_type', refused: 'refused' }[
        own.fate
      ];
      if (own.outcome === 'dropped') expect(consumers[own.type].whenFull).toBe('drop');
      else if (own.outcome === 'timeout' || own.mustTimeOut)
        expect([own.outcome, own.state]).toEqual(['timeout', 'done']);
      else
        expect([own.outcome, own.state === 'done']).toEqual([expected, own.fate === 'fine' || own.fate === 'throws']);
    }
  }
}

test('order, bounds, answers and accounting hold for any mix of wires, types, delays, failures, splits and endings', {
  timeout: 3_600_000,
}, async () => {
  const options = {
    ...fuzzOptions(400),
    timeout: 20_000,
  };
  const onOwnClock = (each) => {
    const clock = driveClock();
    return run(each, clock).finally(clock.restore);
  };
  await fc.assert(fc.asyncProperty(scenario, onOwnClock), { ...options, examples: [[twoChannels]] });
});
