import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { DEVICE_LAYOUT, Login, Metric, Ping } from './messages.mjs';
import { dial } from './senders.mjs';

/** A device on a noisy line, which may lose frames but must never be given a wrong one. Returns how many answers it got. */
export async function runDevice(user, { port, running, random }) {
  const client = await dial({
    port,
    layout: DEVICE_LAYOUT,
    reconnect: { minDelayMs: 20, maxDelayMs: 200 },
    onConnect: (fresh) => fresh.send(Login, { user }),
  });
  const wrong = [];
  client.handle(Metric, ({ n }) => void (n % 7 === 0 || wrong.push(n)));

  let [last, answered] = [0, 0];
  async function ask(n) {
    const lost = (error) => assert.match(error.code, /^(timeout|connection_lost)$/);
    const pong = await client.request(Ping, { n }, { timeoutMs: 500 }).catch(lost);
    if (pong === undefined) return;
    assert.deepEqual(
      [pong.n, pong.data.some(Boolean)],
      [n, false],
      'an answer was damaged, or reached the wrong caller',
    );
    answered++;
  }
  do {
    await Promise.all(Array.from({ length: 1 + random.below(5) }, () => ask(++last)));
    await delay(random.below(100));
  } while (running());
  client.destroy();
  assert.deepEqual(wrong, [], 'a broadcast was damaged');
  return answered;
}
