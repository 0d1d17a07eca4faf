import { onTestFinished, vi } from 'vitest';

export const nextTurn = () => new Promise(setImmediate);

/**
 * Stops the clock until `restore`; turns of the event loop stay real. `advance` moves it and fires the timers that are
 * due, and `spend` moves it as a busy handler does, firing none.
 */
export function driveClock() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'] });
  const { now } = performance;
  const start = vi.getMockedSystemTime().getTime();
  let spent = 0;
  const timersMs = () => vi.getMockedSystemTime().getTime() - start;
  performance.now = () => timersMs() + spent;
  const clock = {
    spend(ms) {
      spent += ms;
    },
    advance(ms) {
      const whole = Math.floor(spent);
      spent -= whole;
      vi.advanceTimersByTime(whole + ms);
    },
    /** Gives the event loop turns, each of `msPerTurn`, until a condition holds. */
    async until(condition, msPerTurn = 0) {
      for (let turns = 0; !condition(); turns++) {
        if (turns > 1_000_000) throw new Error(`it never came true: ${condition}`);
        await nextTurn();
        clock.advance(msPerTurn);
      }
    },
    /** The same, until a promise has settled. */
    async settle(promise, msPerTurn = 0) {
      let settled = false;
      const note = () => {
        settled = true;
      };
      promise.then(note, note);
      await clock.until(() => settled, msPerTurn);
      return promise;
    },
    restore() {
      performance.now = now;
      vi.useRealTimers();
    },
  };
  return clock;
}

/** The same, for the rest of a test. Call it after whatever must shut down on the real clock. */
export function useClock() {
  const clock = driveClock();
  onTestFinished(clock.restore);
  /** Lets this much time pass, with a turn of the event loop for each step. */
  async function pass(ms, stepMs = 10) {
    const end = performance.now() + ms;
    await clock.until(() => performance.now() >= end, stepMs);
  }
  return { ...clock, pass };
}
