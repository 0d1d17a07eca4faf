import { Channel, merge, select, trySelect } from 'tagwire/channel';
import { expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../support/sockets.js';
import { closedWith, DONE, got, holding, outcomeOf } from './support.js';

test('select runs the case that is ready, and leaves the others alone', async () => {
  const [empty, full] = [new Channel(), holding('kept')];
  const selected = await select({ empty, ready: holding('a'), full: { channel: full, send: 'b' } });
  expect(selected).toEqual({ case: 'ready', ...got('a') });
  expect(empty.trySend('nobody waits')).toBe(false);
  expect(await full.receiveMany(5)).toEqual(['kept']);
});

test('a waiting select takes one value, though two channels become ready in the same turn', async () => {
  const [a, b] = [new Channel(1), new Channel(1)];
  const selected = select({ a, b });
  expect(await outcomeOf(selected)).toBe('waiting');
  b.trySend(1);
  a.trySend(2);
  expect(await selected).toEqual({ case: 'b', ...got(1) });
  expect([a.size, b.size]).toEqual([1, 0]);
});

test('a waiting select sends one value, though two receivers come in the same turn', async () => {
  const [a, b] = [new Channel(), new Channel()];
  const selected = select({ a: { channel: a, send: 1 }, b: { channel: b, send: 2 } });
  expect([b.tryReceive(), a.tryReceive()]).toEqual([got(2), undefined]);
  expect(await selected).toEqual({ case: 'b' });
});

test('two selects meet on a rendezvous, and one select never meets itself', async () => {
  const channel = new Channel();
  const both = select({ in: channel, out: { channel, send: 'a' } });
  expect(await outcomeOf(both)).toBe('waiting');
  expect(await select({ in: channel })).toEqual({ case: 'in', ...got('a') });
  expect(await both).toEqual({ case: 'out' });
  expect(channel.trySend('nobody waits')).toBe(false);
});

test('each ready case is as likely as any other, wherever it stands among cases that are not', () => {
  let seed = 7;
  const random = vi.spyOn(Math, 'random').mockImplementation(() => {
    seed = (seed * 48271) % 2147483647;
    return seed / 2147483647;
  });
  onTestFinished(() => random.mockRestore());
  const [never, room] = [new Channel(), new Channel(Infinity)];
  const cases = {
    x: never,
    y: never,
    a: holding(...range(6000)),
    b: closedWith(),
    z: never,
    c: { channel: room, send: 1 },
  };
  const counts = { a: 0, b: 0, c: 0 };
  for (const _ of range(6000)) counts[trySelect(cases).case]++;
  for (const count of Object.values(counts)) expect(Math.abs(count - 2000)).toBeLessThan(150);
  expect([6000 - cases.a.size, room.size]).toEqual([counts.a, counts.c]);
});

test('a closed channel is ready to receive from, before the select or during it', async () => {
  expect(await select({ never: new Channel(), closed: closedWith() })).toEqual({ case: 'closed', ...DONE });
  const channel = new Channel();
  const selected = select({ never: new Channel(), channel });
  channel.close();
  expect(await selected).toEqual({ case: 'channel', ...DONE });
});

test('a send case on a closed channel is an error, before the select or during it', async () => {
  const code = { code: 'channel_closed' };
  await expect(select({ out: { channel: closedWith(), send: 1 } })).rejects.toMatchObject(code);
  const [channel, other] = [new Channel(), new Channel()];
  const selected = select({ out: { channel, send: 1 }, other });
  channel.close();
  await expect(selected).rejects.toMatchObject(code);
  expect(other.trySend('nobody waits')).toBe(false);
});

test('an undefined case is switched off, and a select with no other waits for its signal', async () => {
  expect(await select({ off: undefined, on: holding(1) })).toEqual({ case: 'on', ...got(1) });
  const controller = new AbortController();
  const selected = select({ off: undefined }, { signal: controller.signal });
  expect(await outcomeOf(selected)).toBe('waiting');
  controller.abort('stop');
  await expect(selected).rejects.toBe('stop');
});

test('an aborted select has neither sent nor received', async () => {
  const [a, b, out, controller] = [new Channel(), new Channel(), new Channel(), new AbortController()];
  const { signal } = controller;
  const selected = select({ a, merged: merge(b), out: { channel: out, send: 1 } }, { signal });
  controller.abort('stop');
  expect([a.trySend(1), b.trySend(1), out.tryReceive()]).toEqual([false, false, undefined]);
  await expect(selected).rejects.toBe('stop');
  const ready = holding(1);
  await expect(select({ ready }, { signal })).rejects.toBe('stop');
  expect(ready.size).toBe(1);
});

test('trySelect runs a ready case, or returns undefined and leaves no waiter', () => {
  const channel = new Channel();
  expect(trySelect({ in: channel, out: { channel, send: 1 } })).toBeUndefined();
  expect([channel.trySend(1), channel.tryReceive()]).toEqual([false, undefined]);
  expect(trySelect({ out: { channel: new Channel(1), send: undefined } })).toEqual({ case: 'out' });
});

test.each([
  ['a promise', Promise.resolve()],
  ['null', null],
  ['a send with no value', { channel: new Channel(1), value: 1 }],
  ['a send to a merge', { channel: merge(), send: 1 }],
])('%s is refused as a case, by name, before any case runs', async (_, wrong) => {
  const ready = holding(1);
  await expect(select({ ready, wrong })).rejects.toThrow('the case "wrong" must be a channel or { channel, send }');
  expect(ready.size).toBe(1);
});
