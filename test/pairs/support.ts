// What the models of feature pairs share: real clients and servers, joined by lines in memory on a driven clock.

import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, vi } from 'vitest';
import { ClientCore } from '../../src/client/core.js';
import { addressOf } from '../../src/platform/node/address.js';
import { transportOf } from '../../src/platform/node/dial.js';
import { createRandom } from '../soak/random.mjs';
import { driveClock } from '../support/clock.js';
import { fuzzOptions } from '../support/fuzz.js';

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** One direction of a line. Like TCP it delays, splits, pushes back, and resets a peer that writes to a closed end. */
class Direction {
  /** Everything that the receiver was given. */
  delivered = [];
  /** Offsets of the bytes that are to be flipped. */
  damage = [];
  isSilent = false;
  from;
  to;
  #settings;
  #queue = [];
  #queued = 0;
  #offset = 0;
  #writer = undefined;
  #isWanted = true;
  #timer = undefined;

  constructor(settings) {
    this.#settings = settings;
  }

  /** `null` is the end. */
  write(chunk, done) {
    const bytes = chunk && Buffer.from(chunk);
    for (const at of this.damage) if (bytes?.[at - this.#offset] !== undefined) bytes[at - this.#offset] ^= 0x21;
    this.#offset += bytes?.length ?? 0;
    this.#queued += bytes?.length ?? 0;
    this.#queue.push({ bytes, due: performance.now() + this.#settings.latencyMs });
    if (this.#queued > this.#settings.bufferBytes) this.#writer = done;
    else done();
    this.#schedule();
  }

  want() {
    this.#isWanted = true;
    this.#schedule();
  }

  #schedule() {
    if (this.#queue.length > 0) this.#timer ??= setTimeout(() => this.#deliver(), 1);
  }

  #deliver() {
    this.#timer = undefined;
    if (this.isSilent) return;
    for (let room = this.#settings.bytesPerMs; room > 0 && this.#queue[0]?.due <= performance.now(); ) {
      const [first] = this.#queue;
      if (this.to.destroyed && first.bytes) return void this.from.destroy(reset());
      if (this.to.destroyed || !this.#isWanted) return;
      const piece = first.bytes?.subarray(0, Math.min(room, 65_536)) ?? null;
      if (piece?.length < first.bytes?.length) first.bytes = first.bytes.subarray(piece.length);
      else this.#queue.shift();
      room -= piece?.length ?? 0;
      this.#queued -= piece?.length ?? 0;
      if (piece) this.delivered.push(piece);
      this.#isWanted = this.to.push(piece) || piece === null;
    }
    this.#schedule();
    const writer = this.#writer;
    if (this.#queued > this.#settings.bufferBytes) return;
    this.#writer = undefined;
    writer?.();
  }

  /** The receiver has closed, so what waits for it draws a reset. */
  close() {
    this.#schedule();
  }
}

const reset = () => Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' });

/** `near` is the client's end, and `up` what it writes. */
export function createLine({ latencyMs = 0, bytesPerMs = Infinity, bufferBytes = 65_536 } = {}) {
  const [up, down] = [0, 1].map(() => new Direction({ latencyMs, bytesPerMs, bufferBytes }));
  const endOf = (out, into) => {
    const end = new Duplex({
      read: () => into.want(),
      write: (chunk, _encoding, done) => out.write(chunk, done),
      final: (done) => out.write(null, done),
      destroy(error, done) {
        if (!end.writableFinished) out.write(null, () => {});
        into.close();
        done(error);
      },
    });
    out.from = into.to = end;
    return end.on('error', () => {});
  };
  const [near, far] = [endOf(up, down), endOf(down, up)];
  return { near, far, up, down, reset: () => [near, far].map((end) => end.destroy(reset())) };
}

/** A real client, whose `dial` gives it each stream. */
export const connectOver = (dial, options) => new ClientCore(options, transportOf(addressOf({}), dial)).start();

/** A promise's value or its error, so that a model can judge it later. */
export const outcomeOf = (promise) =>
  promise.then(
    (value) => ({ value }),
    (error) => ({ error }),
  );

/** What a server that has shut down must show. */
export function expectEmpty(server) {
  const { received, handled, failed, pending, connections, streams, bufferedBytes, unsentBytes } = server.stats();
  expect({ pending, connections, streams, bufferedBytes, unsentBytes, lost: received - handled - failed }).toEqual({
    pending: 0,
    connections: 0,
    streams: 0,
    bufferedBytes: 0,
    unsentBytes: 0,
    lost: 0,
  });
}

/**
 * Runs a model over seeded scenarios. Each turn of the event loop takes `msPerTurn`. A run must end within a minute of
 * that time, and leave no timer that goes on.
 */
export async function checkModel(scenario, run, { runs, msPerTurn = 1 }) {
  async function onOwnClock(each) {
    const clock = driveClock();
    const { random } = Math;
    const { below } = createRandom(1);
    Math.random = () => below(1000) / 1000;
    try {
      const late = sleep(60_000).then(() => Promise.reject(new Error('it never ended')));
      await clock.settle(Promise.race([run(each), late]), msPerTurn);
      await clock.until(() => performance.now() > 120_000, 10_000);
      expect(vi.getTimerCount()).toBe(0);
    } finally {
      Math.random = random;
      clock.restore();
    }
  }
  await fc.assert(fc.asyncProperty(scenario, onOwnClock), fuzzOptions(runs));
}

/** A longer run takes as long as it takes. */
export const UNHURRIED = { timeout: 3_600_000 };
