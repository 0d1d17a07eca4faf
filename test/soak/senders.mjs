import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { connect } from 'tagwire/client';
import { Login, Metric, Note, Oops, Ping, Reading, silent } from './messages.mjs';

const LARGE = new Uint8Array(150_000);

/** Reads a few results of a stream, and then leaves it, aborts it, or just stops reading. */
async function subscribe(client, random) {
  const ending = random.pick(['leave', 'leave', 'abort', 'forget']);
  const signal = ending === 'abort' ? AbortSignal.timeout(1 + random.below(500)) : undefined;
  const code = random.oneIn(10) ? 'large' : random.pick(['slow', 'quick']);
  const options = { reply: code === 'large' ? Note : Metric, window: 1 + random.below(20), signal };
  const stream = client.stream(Oops, { code }, options);
  try {
    for (let n = 0, count = random.below(30); n < count; n++) assert.equal((await stream.next()).value.n, n);
    if (ending === 'leave') await stream.return();
  } catch (error) {
    if (error !== signal?.reason) assert.match(error.code, /^(connection_(lost|closed)|shutdown|too_many_streams)$/);
  }
}

/** The first dial may meet a restart. */
export async function dial(options) {
  for (;;) {
    const client = await connect({ host: '127.0.0.1', logger: silent, ...options }).catch(() => delay(20));
    if (client !== undefined) return client;
  }
}

/** A well-behaved client. After each flush, the server must have every number so far. Returns how many that was. */
export async function sendNumbers(user, { port, tls, running, reached, random, heartbeat, onSilent }) {
  const client = await dial({
    port,
    tls,
    heartbeat,
    onDisconnect: ({ reason }) => reason === 'silent' && onSilent(user),
    resend: true,
    // Heartbeats start only after the login, so this is what ends a link that goes silent during it.
    connectTimeoutMs: 3000,
    reconnect: { minDelayMs: 20, maxDelayMs: 200 },
    limits: { maxBufferedBytes: 200_000 },
    onConnect: (fresh) => fresh.request(Login, { user }),
  });
  // Now and then it is behind on its pushes for longer than the heartbeat's timeout.
  client.handle(Metric, () => (random.oneIn(200) ? delay(1.5 * heartbeat.timeoutMs) : undefined));

  let n = 0;
  do {
    for (let runs = 1 + random.below(4); runs > 0; runs--) {
      const type = random.pick([Note, Reading]);
      for (let left = 1 + random.below(100); left > 0; left--) {
        const message = type === Note && random.oneIn(1000) ? { n: n++, data: LARGE } : { n: n++ };
        if (!client.send(type, message)) await client.drained();
      }
    }
    if (random.oneIn(3)) {
      const lost = (error) => assert.match(error.code, /^(connection_lost|connection_closed|shutdown)$/);
      const pong = await client.request(Ping, { n }).catch(lost);
      assert.equal(pong?.n ?? n, n, 'a reply reached the wrong caller');
    }
    if (random.oneIn(5)) await subscribe(client, random);
    await client.flush();
    assert.equal(reached.get(user), n, `a confirmed message of ${user} is missing`);
    await delay(random.below(200));
  } while (running());
  await client.close();
  return n;
}
