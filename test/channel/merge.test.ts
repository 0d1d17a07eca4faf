import { Channel, merge, select } from 'tagwire/channel';
import { expect, test } from 'vitest';
import { closedWith, DONE, drain, got, holding, outcomeOf } from './support.js';

test('merge takes from its channels in turn, each in its own order', async () => {
  const merged = merge(closedWith(1, 2, 3, 4), closedWith('a'), closedWith('x', 'y'));
  expect(await drain(merged)).toEqual([1, 'a', 'x', 2, 'y', 3, 4]);
});

test('a channel that served a waiting receiver has had its turn', async () => {
  const [a, b] = [new Channel(2), new Channel(2)];
  const batch = merge(a, b).receiveMany(3);
  a.trySend('a1');
  a.trySend('a2');
  b.trySend('b1');
  expect(await batch).toEqual(['a1', 'b1', 'a2']);
});

test('merge is done only when every channel is', async () => {
  const [a, b] = [new Channel(), new Channel()];
  const merged = merge(a, b, closedWith());
  const waits = [merged.receive(), merged.receive(), merged.receive()];
  a.close();
  expect(await outcomeOf(waits[0])).toBe('waiting');
  b.trySend(1);
  b.close();
  expect(await Promise.all(waits)).toEqual([got(1), DONE, DONE]);
  expect(merge().tryReceive()).toEqual(DONE);
});

test('merge takes nothing ahead of its receiver, so a rendezvous still holds its sender', async () => {
  const [a, b] = [new Channel(), holding(1, 2)];
  const merged = merge(a, b);
  const sent = a.send('a');
  expect(await outcomeOf(sent)).toBe('waiting');
  for await (const _ of merged) break;
  expect(await outcomeOf(sent)).toEqual({ value: undefined });
  expect(b.size).toBe(2);
});

test('an aborted receive leaves later values in their channels', async () => {
  const [a, b, controller] = [new Channel(1), new Channel(1), new AbortController()];
  const received = merge(a, b).receive({ signal: controller.signal });
  controller.abort('stop');
  a.trySend(1);
  b.trySend(2);
  await expect(received).rejects.toBe('stop');
  expect([a.size, b.size]).toEqual([1, 1]);
});

test('merges nest, overlap and take part in a select, and a value still arrives once', async () => {
  const [a, b] = [new Channel(2), new Channel(2)];
  const merged = merge(merge(a, b), a, a);
  const selected = select({ merged, other: new Channel() });
  a.trySend(1);
  a.trySend(2);
  expect(await selected).toEqual({ case: 'merged', ...got(1) });
  const rest = drain(merged);
  expect(await outcomeOf(rest)).toBe('waiting');
  a.close();
  b.close();
  expect(await rest).toEqual([2]);
});

test('an array of channels is refused, with the fix', () => {
  expect(() => merge([new Channel()])).toThrow('merge(...list)');
});
