import { getEventListeners, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Channel, TaskGroup } from 'tagwire/channel';
import { expect, test, vi } from 'vitest';
import { gate, range } from '../support/sockets.js';
import { outcomeOf, settle } from './support.js';

const fail = (error) => () => {
  throw error;
};

test('wait ends when every task has, those that tasks spawned included', async () => {
  const [group, held] = [new TaskGroup(), gate()];
  await group.wait();
  await group.spawn(() => group.spawn(() => held));
  const waits = Promise.all([group.wait(), group.wait()]);
  expect(await outcomeOf(waits)).toBe('waiting');
  expect(group.size).toBe(1);
  held.open();
  await waits;
  expect([group.size, await group.spawn(() => {})]).toEqual([0, true]);
});

test('at the limit, spawn waits, and tasks start in the order that they were spawned', async () => {
  const [group, gates, started] = [new TaskGroup({ limit: 2 }), range(4).map(gate), []];
  const spawns = gates.map((held, n) => group.spawn(() => started.push(n) && held));
  expect(await outcomeOf(spawns[2])).toBe('waiting');
  expect(started).toEqual([0, 1]);
  gates[1].open();
  expect(await spawns[2]).toBe(true);
  expect(await outcomeOf(spawns[3])).toBe('waiting');
  expect(group.size).toBe(2);
  for (const held of gates) held.open();
  await group.wait();
  expect(started).toEqual([0, 1, 2, 3]);
});

test('50,000 synchronous tasks pass a limit of one', async () => {
  const group = new TaskGroup({ limit: 1 });
  let ran = 0;
  for (const _ of range(50_000)) void group.spawn(() => ran++);
  await group.wait();
  expect(ran).toBe(50_000);
});

test('the first error cancels the rest, and wait reports it once they have all ended', async () => {
  const [group, first, cleanup] = [new TaskGroup(), new Error('first'), gate()];
  await group.spawn((signal) => once(signal, 'abort').then(() => cleanup.then(fail(new Error('second')))));
  await group.spawn(fail(first));
  expect(await outcomeOf(group.wait())).toBe('waiting');
  expect(group.signal.reason).toBe(first);
  cleanup.open();
  await expect(group.wait()).rejects.toBe(first);
  await expect(group.wait()).rejects.toBe(first);
});

test('a task that throws undefined has still failed', async () => {
  const group = new TaskGroup();
  await group.spawn(fail(undefined));
  expect(await outcomeOf(group.wait())).toStrictEqual({ error: undefined });
});

test("cancellation is no error, whether a channel or one of Node's functions throws it", async () => {
  const group = new TaskGroup();
  await group.spawn((signal) => new Channel().receive({ signal }));
  await group.spawn((signal) => sleep(60_000, undefined, { signal }));
  group.cancel();
  await expect(group.wait()).resolves.toBeUndefined();
});

test('another error after cancellation is reported', async () => {
  const group = new TaskGroup();
  await group.spawn((signal) => once(signal, 'abort').then(fail('cleanup failed')));
  group.cancel();
  await expect(group.wait()).rejects.toBe('cleanup failed');
});

test.each(['cancel', 'its signal'])('ended by %s, a group turns away waiting and later tasks at once', async (how) => {
  const [parent, stuck, task] = [new AbortController(), gate(), vi.fn()];
  const group = new TaskGroup({ limit: 1, signal: parent.signal });
  await group.spawn(() => stuck);
  const waiting = group.spawn(task);
  if (how === 'cancel') group.cancel('stop');
  else parent.abort('stop');
  expect(await outcomeOf(waiting)).toEqual({ value: false });
  expect([await group.spawn(task), group.signal.reason]).toEqual([false, 'stop']);
  stuck.open();
  await group.wait();
  expect(task).not.toHaveBeenCalled();
  expect(parent.signal.aborted).toBe(how !== 'cancel');
});

test('a group whose signal has already aborted starts nothing', async () => {
  expect(await new TaskGroup({ signal: AbortSignal.abort() }).spawn(fail('ran'))).toBe(false);
});

test('a timeout that only the group refers to still fires after a garbage collection', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  const group = new TaskGroup({ signal: AbortSignal.timeout(200) });
  await settle();
  collect();
  await vi.waitUntil(() => group.signal.aborted, 5000);
  expect(group.signal.reason.name).toBe('TimeoutError');
});

test('the signal of one spawn or wait ends that call alone', async () => {
  const [group, held, controller, task] = [new TaskGroup({ limit: 1 }), gate(), new AbortController(), vi.fn()];
  const { signal } = controller;
  await group.spawn(() => held);
  const calls = [group.spawn(task, { signal }), group.wait({ signal })];
  controller.abort('stop');
  calls.push(group.spawn(task, { signal }), group.wait({ signal }));
  expect(await Promise.all(calls.map(outcomeOf))).toEqual(calls.map(() => ({ error: 'stop' })));
  held.open();
  await group.wait();
  expect(group.signal.aborted).toBe(false);
  expect(task).not.toHaveBeenCalled();
});

test('groups that have finished leave no listener on a signal that they shared', async () => {
  const { signal } = new AbortController();
  const group = new TaskGroup({ limit: 1, signal });
  for (const _ of range(20)) void group.spawn(settle);
  await group.wait();
  expect([getEventListeners(signal, 'abort'), getEventListeners(group.signal, 'abort')]).toEqual([[], []]);
});

test('a promise in place of a task, a bad limit and a misspelt option are refused', async () => {
  await expect(new TaskGroup().spawn(Promise.resolve())).rejects.toThrow('spawn takes a function');
  expect(() => new TaskGroup({ limit: 0 })).toThrow('limit must be a whole number of at least 1');
  expect(() => new TaskGroup({ limt: 2 })).toThrow('did you mean "limit"?');
});
