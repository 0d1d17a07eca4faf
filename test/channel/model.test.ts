import fc from 'fast-check';
import { Channel, merge, select } from 'tagwire/channel';
import { expect, test } from 'vitest';
import { drain, settle } from './support.js';

const index = fc.nat(2);
const indexes = fc.array(index, { maxLength: 3 });
const step = fc.oneof(
  { weight: 6, arbitrary: fc.record({ do: fc.constantFrom('send', 'trySend'), on: index }) },
  { weight: 6, arbitrary: fc.record({ do: fc.constantFrom('receive', 'tryReceive', 'receiveMany'), from: indexes }) },
  { weight: 4, arbitrary: fc.record({ do: fc.constant('select'), from: indexes, to: indexes }) },
  { weight: 5, arbitrary: fc.record({ do: fc.constant('abort'), back: fc.nat(4) }) },
  { weight: 1, arbitrary: fc.record({ do: fc.constant('close'), on: index }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constant('settle') }) },
);

/** Plays the steps, and returns the values whose senders were told of success and the values that were received. */
async function play(capacities, steps) {
  const channels = capacities.map((capacity) => new Channel(capacity));
  const [sent, received, controllers, waiting, errors] = [[], [], [], new Set(), []];
  let next = 0;
  const sourceOf = (from) => (from.length === 1 ? channels[from[0]] : merge(...from.map((at) => channels[at])));
  const take = (receipt) => receipt?.done === false && received.push(receipt.value);

  function begin({ from = [], to = [] }, run) {
    const [controller, wait] = [new AbortController(), { from, to }];
    controllers.push(controller);
    waiting.add(wait);
    run({ signal: controller.signal })
      .catch((error) => error === 'aborted' || error.code === 'channel_closed' || errors.push(error))
      .then(() => waiting.delete(wait));
  }

  const actions = {
    send({ on }, value = next++) {
      begin({ to: [on] }, (options) => channels[on].send(value, options).then(() => sent.push(value)));
    },
    trySend: ({ on }, value = next++) => !channels[on].closed && channels[on].trySend(value) && sent.push(value),
    receive: ({ from }) => begin({ from }, (options) => sourceOf(from).receive(options).then(take)),
    tryReceive: ({ from }) => take(sourceOf(from).tryReceive()),
    receiveMany({ from }) {
      begin({ from }, async (options) => received.push(...(await sourceOf(from).receiveMany(3, options))));
    },
    select({ from, to }) {
      const cases = { ...from.map((at) => channels[at]) };
      for (const at of to) cases[`to ${next}`] = { channel: channels[at], send: next++ };
      begin({ from, to }, async (options) => {
        const selected = await select(cases, options);
        if ('done' in selected) take(selected);
        else sent.push(cases[selected.case].send);
      });
    },
    abort: ({ back }) => controllers.at(-1 - back)?.abort('aborted'),
    close: ({ on }) => channels[on].close(),
  };

  /** Nobody waits who could go on. */
  async function checkAtRest() {
    await settle();
    for (const [at, { size, capacity, closed }] of channels.entries()) {
      const receivers = [...waiting].filter(({ from }) => from.includes(at));
      const senders = [...waiting].filter(({ to }) => to.includes(at));
      expect(size).toBeLessThanOrEqual(capacity);
      if (size > 0) expect(receivers).toEqual([]);
      if (size < capacity || closed) expect(senders).toEqual([]);
      expect(senders.some((sender) => receivers.some((receiver) => receiver !== sender))).toBe(false);
    }
  }

  for (const each of steps) {
    if (each.do === 'settle') await checkAtRest();
    else actions[each.do](each);
  }
  await checkAtRest();
  for (const channel of channels) channel.close();
  await settle();
  expect([...waiting].filter(({ from, to }) => from.length + to.length > 0)).toEqual([]);
  expect(errors).toEqual([]);
  received.push(...(await drain(merge(...channels))));
  return { sent, received };
}

test('in any mix of waits, aborts and closes, exactly the values that were sent are received, once each', async () => {
  const capacities = fc.array(fc.nat(2), { minLength: 3, maxLength: 3 });
  let moved = 0;
  const property = fc.asyncProperty(capacities, fc.array(step, { maxLength: 60, size: 'max' }), async (...script) => {
    const { sent, received } = await play(...script);
    expect(received.sort()).toEqual(sent.sort());
    moved += sent.length;
  });
  await fc.assert(property, { seed: 3, numRuns: 1000 });
  expect(moved).toBeGreaterThan(3000);
});
