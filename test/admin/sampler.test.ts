import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { BOUNDS } from '../../src/admin/histogram.js';
import { Sampler } from '../../src/admin/sampler.js';

/** A clock that only handlers move, and that counts its readings. */
const clock = { ms: 0, readings: 0 };

beforeEach(() => {
  Object.assign(clock, { ms: 0, readings: 0 });
  vi.spyOn(performance, 'now').mockImplementation(() => {
    clock.readings++;
    return clock.ms;
  });
  let seed = 7;
  vi.spyOn(Math, 'random').mockImplementation(() => {
    seed = (seed * 48271) % 2147483647;
    return seed / 2147483647;
  });
});
afterEach(() => void vi.restoreAllMocks());

const total = (counts) => counts.reduce((sum, count) => sum + count, 0);

function timed() {
  const sampler = new Sampler();
  const call = sampler.wrap((ms) => {
    clock.ms += ms;
  });
  return { sampler, call, counts: sampler.histogram.counts };
}

test('a quiet type has every call timed', () => {
  const { sampler, call, counts } = timed();
  for (let n = 0; n < 256; n++) call(2);
  expect(counts[BOUNDS.indexOf(0.0025)]).toBe(256);
  expect(sampler.histogram.sum).toBeCloseTo(0.512);
});

test('a busy type rarely reads the clock, and its estimate is still true, even for a regular pattern', () => {
  const { call, counts } = timed();
  for (let n = 0; n < 4_000_000; n++) call(n % 4 === 0 ? 20 : 2);
  expect(clock.readings).toBeLessThan(4_000_000 / 250);
  expect(total(counts) / 4_000_000).toBeCloseTo(1, 1);
  expect(counts[BOUNDS.indexOf(0.025)] / total(counts)).toBeCloseTo(0.25, 1);
});

test('after a burst, a single slow call is timed, and counts once', () => {
  const { sampler, call, counts } = timed();
  for (let n = 0; n < 500_000; n++) call(0);
  sampler.restart();
  call(60_000);
  expect(counts.at(-1)).toBe(1);
});

test('arguments, results, throws and rejections pass through, and are all timed', async () => {
  const sampler = new Sampler();
  const error = new Error('no');
  expect(sampler.wrap((...all) => all)(1, 2, 3)).toEqual([1, 2, 3]);
  expect(
    sampler.wrap(() => {
      throw error;
    }),
  ).toThrow(error);
  await expect(sampler.wrap(() => Promise.reject(error))()).rejects.toBe(error);
  expect(total(sampler.histogram.counts)).toBe(3);
});

test('a thenable that works each time it is awaited works once', async () => {
  let runs = 0;
  // biome-ignore lint/suspicious/noThenProperty: this is what a query builder looks like.
  const query = { then: (resolve) => resolve(++runs) };
  expect(await new Sampler().wrap(() => query)()).toBe(1);
  expect(runs).toBe(1);
});
