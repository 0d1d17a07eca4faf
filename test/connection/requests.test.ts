import { reply, StatusError } from 'tagwire';
import { describe, expect, test } from 'vitest';
import { Note, Oops, Ping, Pong } from '../support/messages.js';
import { frame, framesIn, gate, range, rawFrame, serve, until } from '../support/sockets.js';

/** A server that answers Ping `n` once `release(n)` has been called, in any order. */
async function held(wire, clientOptions = {}) {
  const harness = await serve({}, wire);
  const gates = range(300).map(() => gate());
  const started = [];
  const answer = async ({ n }) => {
    started.push(n);
    await gates[n];
    return { n };
  };
  harness.server.handle(Ping, answer, { ordering: 'none', concurrency: 300 });
  const strays = [];
  const peer = await harness.client({ onFailure: (failure) => void strays.push(failure), ...clientOptions });
  return { ...harness, peer, strays, started, release: (n) => gates[n].open() };
}

describe('a request matched by an echoed field', () => {
  const wire = { layout: 'goim' };

  test('gets its own answer in whatever order they come', async () => {
    const { peer, release } = await held(wire);
    const answers = range(3).map((n) => peer.request(Ping, { n }));
    for (const n of [2, 0, 1]) {
      release(n);
      expect(await answers[n]).toEqual(new Pong({ n }));
    }
  });

  test('may time out, and its late answer reaches no other caller', async () => {
    const { peer, release, strays } = await held(wire);
    await expect(peer.request(Ping, { n: 0 }, { timeoutMs: 1 })).rejects.toMatchObject({ code: 'timeout' });
    const next = peer.request(Ping, { n: 1 });
    release(0);
    await until(() => strays.length === 1);
    release(1);
    expect(await next).toMatchObject({ n: 1 });
    expect(strays).toMatchObject([{ code: 'unknown_type', id: Pong.id }]);
  });

  test('numbers the last field that header leaves free', async () => {
    const { server, client } = await serve({}, { layout: 'len:u8,type:u8,ver:u8,seq:u8,flags:u8' });
    server.handle(Ping, (_, __, { header }) => ({ data: Uint8Array.from(Object.values(header)) }));
    const peer = await client({ header: { flags: 9 } });
    for (const seq of [1, 2]) expect([...(await peer.request(Ping, {})).data]).toEqual([0, seq, 9]);
  });

  test('is refused when the field has no free number, and skips numbers still in use', async () => {
    const { peer, release } = await held({ layout: 'len:u8,type:u8,seq:u8' });
    const answers = range(255).map((n) => peer.request(Ping, { n }));
    await expect(peer.request(Ping, {})).rejects.toMatchObject({ code: 'queue_full' });
    release(100);
    await answers[100];
    answers.push(peer.request(Ping, { n: 255 }));
    range(256).reverse().forEach(release);
    expect((await Promise.all(answers)).map(({ n }) => n)).toEqual(range(256));
  });

  test('leaves the connection open when its handler fails unanswered', async () => {
    const { server, client } = await serve({}, wire);
    server.handle(Ping, ({ n }) => (n === 0 ? Promise.reject(new StatusError('no')) : { n }));
    const peer = await client();
    const failed = expect(peer.request(Ping, { n: 0 })).rejects.toMatchObject({ code: 'connection_lost' });
    expect(await peer.request(Ping, { n: 1 })).toMatchObject({ n: 1 });
    peer.destroy();
    await failed;
  });
});

describe.each([
  ['another layout', { layout: 'riak' }, {}],
  ['control: false', {}, { control: false }],
])('a request matched by order, with %s', (_, wire, options) => {
  test('lets a push with a handler pass between the answers', async () => {
    const { server, client } = await serve({}, wire);
    server.handle(Ping, ({ n }, connection) => {
      connection.send(Note, { n });
      return { n };
    });
    const pushed = [];
    const peer = (await client(options)).handle(Note, ({ n }) => void pushed.push(n));
    const answers = await Promise.all(range(50).map((n) => peer.request(Ping, { n })));
    await until(() => pushed.length === 50);
    expect([answers.map(({ n }) => n), pushed]).toEqual([range(50), range(50)]);
  });

  test('rejects with an answer of another type, and the next one is in step', async () => {
    const { server, client } = await serve({ onFailure: ({ code }) => reply(Oops, { code }) }, wire);
    server.handle(Ping, ({ n }) => (n === 0 ? Promise.reject(new StatusError('busy')) : { n }));
    const peer = await client(options);
    expect(await Promise.allSettled(range(2).map((n) => peer.request(Ping, { n })))).toMatchObject([
      { reason: { code: 'unexpected_reply', reply: { code: 'busy' } } },
      { value: { n: 1 } },
    ]);
  });

  test('closes the connection when it times out', async () => {
    const { peer } = await held(wire, options);
    const outcomes = await Promise.allSettled([peer.request(Ping, {}, { timeoutMs: 1 }), peer.request(Ping, { n: 1 })]);
    expect(outcomes.map(({ reason }) => reason.code)).toEqual(['timeout', 'connection_lost']);
    expect(outcomes[1].reason.message).toMatch('later answers could not be told apart');
  });

  test('keeps its place when aborted, so that its late answer is dropped', async () => {
    const { peer, release, started, strays } = await held(wire, options);
    const controller = new AbortController();
    const [first, second] = [peer.request(Ping, {}, { signal: controller.signal }), peer.request(Ping, { n: 1 })];
    await until(() => started.length === 2);
    controller.abort();
    await expect(first).rejects.toMatchObject({ name: 'AbortError' });
    release(0);
    release(1);
    expect([(await second).n, strays]).toEqual([1, []]);
  });

  test('takes no place if it cannot be encoded', async () => {
    const { peer, release } = await held(wire, options);
    await expect(peer.request(Ping, { n: -1 })).rejects.toMatchObject({ code: 'bad_message' });
    release(1);
    expect(await peer.request(Ping, { n: 1 })).toMatchObject({ n: 1 });
  });
});

describe('a request with match', () => {
  const ask = (peer, n, options = {}) => peer.request(Ping, { n }, { match: (pong) => pong.n === n, ...options });

  test('takes the answer that it picks, ahead of a request that waits by order', async () => {
    const { peer, release } = await held({ layout: 'riak' });
    const answers = [peer.request(Ping, { n: 0 }), ask(peer, 1), ask(peer, 2)];
    for (const n of [2, 1, 0]) {
      release(n);
      expect(await answers[n]).toMatchObject({ n });
    }
  });

  test("may time out with the connection left open, and its late answer goes to that type's handler", async () => {
    const { peer, release } = await held({});
    const late = peer.channel(Pong);
    await expect(ask(peer, 0, { timeoutMs: 1 })).rejects.toMatchObject({ code: 'timeout' });
    release(0);
    release(1);
    expect(await ask(peer, 1)).toMatchObject({ n: 1 });
    expect((await late.receive()).value.message).toEqual(new Pong({ n: 0 }));
  });

  test("rejects with what its match throws, and does not swallow another caller's answer", async () => {
    const { peer, release } = await held({});
    const broken = ask(peer, 0, { match: (pong) => pong.missing.field });
    const sound = ask(peer, 1, { timeoutMs: 5000 });
    release(1);
    await expect(broken).rejects.toThrow(TypeError);
    expect(await sound).toMatchObject({ n: 1 });
  });
});

describe("a server's request by order", () => {
  async function device() {
    const harness = await serve();
    const peer = await harness.socket();
    await until(() => harness.server.connections.length === 1);
    return { ...harness, peer, connection: harness.server.connections[0] };
  }

  test("leaves the peer's own messages to their handlers, and rejects a damaged answer alone", async () => {
    const { peer, connection, failures } = await device();
    const outcomes = Promise.allSettled(range(2).map((n) => connection.request(Ping, { n })));
    await until(() => framesIn(peer.received()).length === 2);
    peer.write(Buffer.concat([frame(Note), rawFrame(Pong.id, Buffer.of(8)), frame(Pong, { n: 1 })]));
    expect(await outcomes).toMatchObject([{ reason: { code: 'bad_payload' } }, { value: { n: 1 } }]);
    expect(failures).toMatchObject([{ code: 'unknown_type', id: Note.id }]);
  });

  test('outlives each timeout whose answer comes late', async () => {
    const { peer, connection } = await device();
    for (const n of [1, 3]) {
      await expect(connection.request(Ping, {}, { timeoutMs: 1 })).rejects.toMatchObject({ code: 'timeout' });
      const next = connection.request(Ping, { n });
      peer.write(Buffer.concat([frame(Pong), frame(Pong, { n })]));
      expect(await next).toMatchObject({ n });
    }
    expect(connection.closed).toBe(false);
  });

  test('closes the connection at a second timeout in a row, since an answer may be missing', async () => {
    const { peer, connection, closes } = await device();
    for (const _ of range(2)) {
      await expect(connection.request(Ping, {}, { timeoutMs: 1 })).rejects.toMatchObject({ code: 'timeout' });
    }
    await peer.ended;
    peer.end();
    await until(() => closes.length === 1);
    expect(closes).toEqual(['unanswered']);
  });
});
