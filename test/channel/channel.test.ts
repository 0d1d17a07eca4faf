import { getEventListeners } from 'node:events';
import { Channel } from 'tagwire/channel';
import { describe, expect, test } from 'vitest';
import { range } from '../support/sockets.js';
import { closedWith, DONE, drain, got, holding, outcomeOf } from './support.js';

const closedError = { error: expect.objectContaining({ code: 'channel_closed' }) };

describe('a rendezvous', () => {
  test('holds a sender until its value is received', async () => {
    const channel = new Channel();
    const sent = channel.send('a');
    expect(await outcomeOf(sent)).toBe('waiting');
    expect(channel.size).toBe(0);
    expect(await channel.receive()).toEqual(got('a'));
    expect(await outcomeOf(sent)).toEqual({ value: undefined });
  });

  test('takes a trySend only while a receiver waits', async () => {
    const channel = new Channel(0);
    expect(channel.trySend('early')).toBe(false);
    const received = channel.receive();
    expect([channel.trySend('a'), channel.trySend('late')]).toEqual([true, false]);
    expect(await received).toEqual(got('a'));
    expect(channel.tryReceive()).toBeUndefined();
  });

  test('serves waiting receivers in the order that they came', async () => {
    const channel = new Channel();
    const receipts = range(5).map(() => channel.receive());
    for (const n of range(5)) await channel.send(n);
    expect(await Promise.all(receipts)).toEqual(range(5).map(got));
  });
});

describe('a buffer', () => {
  test('takes its capacity at once, and admits one waiting sender for each value received', async () => {
    const channel = new Channel(2);
    const sends = range(4).map((n) => channel.send(n));
    const waiting = async () => (await Promise.all(sends.map(outcomeOf))).map((outcome) => outcome === 'waiting');
    expect(await waiting()).toEqual([false, false, true, true]);
    expect(channel.tryReceive()).toEqual(got(0));
    expect(channel.trySend('out of turn')).toBe(false);
    expect(await waiting()).toEqual([false, false, false, true]);
    expect(channel.size).toBe(2);
    expect(await channel.receiveMany(10)).toEqual([1, 2, 3]);
  });

  test.each([0, 1, 7, Infinity])('of %d keeps the order of 20,000 waiting senders', async (capacity) => {
    const channel = new Channel(capacity);
    const sent = Promise.all(range(20_000).map((n) => channel.send(n))).then(() => channel.close());
    expect(await drain(channel)).toEqual(range(20_000));
    await sent;
  });

  test('carries falsy values, promises and errors as they are', async () => {
    const values = [undefined, null, 0, '', false, Promise.resolve(1), new Error('a value')];
    const received = await drain(closedWith(...values));
    expect(received.map((value, index) => value === values[index])).toEqual(values.map(() => true));
  });

  test.each([-1, 1.5, NaN, '3', null])('of %o is refused', (capacity) => {
    expect(() => new Channel(capacity)).toThrow("a channel's capacity must be a whole number of at least 0");
  });
});

describe('closing', () => {
  test('lets receivers drain the buffer, and then says done for ever', async () => {
    const channel = closedWith('a', 'b');
    channel.close();
    expect(channel.closed).toBe(true);
    expect([await channel.receive(), channel.tryReceive()]).toEqual([got('a'), got('b')]);
    expect([await channel.receive(), channel.tryReceive(), await channel.receiveMany(1)]).toEqual([DONE, DONE, []]);
  });

  test('wakes every waiting receiver', async () => {
    const channel = new Channel(1);
    const waits = [channel.receive(), channel.receiveMany(3), drain(channel), channel.receive()];
    channel.close();
    expect(await Promise.all(waits)).toEqual([DONE, [], [], DONE]);
  });

  test('a full channel rejects every waiting sender, and delivers none of their values', async () => {
    const channel = holding('kept');
    const sends = range(1000).map((n) => channel.send(n));
    channel.close();
    expect(await Promise.all(sends.map(outcomeOf))).toEqual(sends.map(() => closedError));
    expect(await drain(channel)).toEqual(['kept']);
  });

  test('makes a later send an error, unlike a full channel', async () => {
    expect(holding('a').trySend('b')).toBe(false);
    expect(() => closedWith().trySend('b')).toThrow(closedError.error);
    expect(await outcomeOf(closedWith('a').send('b'))).toEqual(closedError);
  });
});

describe('receiving', () => {
  test('many waits for the first value only, and takes no more than asked', async () => {
    const channel = new Channel(10);
    const batch = channel.receiveMany(3);
    expect(await outcomeOf(batch)).toBe('waiting');
    for (const n of range(5)) channel.trySend(n);
    expect(await batch).toEqual([0, 1, 2]);
    expect(await channel.receiveMany(Infinity)).toEqual([3, 4]);
  });

  test.each([0, 2.5, undefined])('many refuses a count of %o, and takes nothing', async (most) => {
    const channel = holding('a');
    await expect(channel.receiveMany(most)).rejects.toMatchObject({ code: 'bad_option' });
    expect(channel.size).toBe(1);
  });

  test('in a loop that is left early closes nothing and takes nothing more', async () => {
    const channel = holding(1, 2, 3);
    for await (const _ of channel) break;
    expect(channel.closed).toBe(false);
    expect(await channel.receiveMany(3)).toEqual([2, 3]);
  });

  test('in several loops gives each value to one of them', async () => {
    const shares = await Promise.all(
      Array(3)
        .fill(closedWith(...range(90)))
        .map(drain),
    );
    expect(shares.map((share) => share.length)).toEqual([30, 30, 30]);
    expect(shares.flat().sort((a, b) => a - b)).toEqual(range(90));
  });
});

describe('a signal', () => {
  const reason = new Error('stop');
  const receivers = {
    receive: (channel, signal) => channel.receive({ signal }),
    receiveMany: (channel, signal) => channel.receiveMany(5, { signal }),
    values: (channel, signal) => drain(channel.values({ signal })),
  };

  test.each(Object.keys(receivers))('ends a waiting %s, whose value goes to the next in line', async (name) => {
    const [channel, controller] = [new Channel(), new AbortController()];
    const [first, second] = [receivers[name](channel, controller.signal), channel.receive()];
    controller.abort(reason);
    channel.trySend('a');
    await expect(first).rejects.toBe(reason);
    expect(await second).toEqual(got('a'));
  });

  test.each(Object.keys(receivers))('that has already aborted stops %s from taking a ready value', async (name) => {
    const channel = holding('a');
    await expect(receivers[name](channel, AbortSignal.abort(reason))).rejects.toBe(reason);
    expect(channel.size).toBe(1);
  });

  test('takes back a waiting send from the middle of the line', async () => {
    const [channel, controller] = [new Channel(), new AbortController()];
    const sends = [channel.send('a'), channel.send('b', { signal: controller.signal }), channel.send('c')];
    controller.abort(reason);
    await expect(sends[1]).rejects.toBe(reason);
    expect(await channel.receiveMany(5)).toEqual(['a', 'c']);
  });

  test('that has already aborted stops a send that has room', async () => {
    const channel = new Channel(1);
    await expect(channel.send('a', { signal: AbortSignal.abort(reason) })).rejects.toBe(reason);
    expect(channel.size).toBe(0);
  });

  test('that aborts just after the hand-over changes nothing on either side', async () => {
    const [inward, outward, controller] = [new Channel(), new Channel(), new AbortController()];
    const { signal } = controller;
    const waits = [inward.receiveMany(2, { signal }), outward.send('b', { signal })];
    inward.trySend('a');
    expect(outward.tryReceive()).toEqual(got('b'));
    controller.abort(reason);
    expect(await Promise.all(waits)).toEqual([['a'], undefined]);
  });

  test('keeps no listener from a wait that has ended', async () => {
    const [channel, { signal }] = [new Channel(), new AbortController()];
    await Promise.all([channel.receive({ signal }), channel.send(1)]);
    await Promise.all([channel.send(2, { signal }), channel.receive()]);
    const last = channel.receive({ signal });
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    channel.close();
    await last;
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test('that is not one is refused, and leaves no waiter behind to swallow a value', async () => {
    const channel = new Channel();
    await expect(channel.receive({ signal: new AbortController() })).rejects.toThrow('must be an AbortSignal');
    expect(channel.trySend('a')).toBe(false);
  });
});
