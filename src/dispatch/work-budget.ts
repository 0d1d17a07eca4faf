// Times each connection's work in one turn of the event loop. The cheaper the work, the less often the clock is read.

/** How long one connection may work before timers and other sockets get their turn. */
const SLICE_MS = 4;
/** How many messages may start before the clock is first read. */
export const FIRST_STRIDE = 4;
const LONGEST_STRIDE = 128;

interface Worker {
  /** How many more messages it may start. Each takes one, and calls `refuel` if that leaves it below 0. */
  fuel: number;
}

/** Only for this turn, so that an idle connection has none. */
const slices = new Map<Worker, { readonly startedAt: number; stride: number }>();

/** `false` means: wait for `setImmediate`. */
export function refuel(worker: Worker): boolean {
  const now = performance.now();
  let slice = slices.get(worker);
  if (slice === undefined) {
    if (slices.size === 0) setImmediate(() => slices.clear());
    slice = { startedAt: now, stride: FIRST_STRIDE };
    slices.set(worker, slice);
  } else if (now - slice.startedAt > SLICE_MS) return false;
  else if (now - slice.startedAt < SLICE_MS / 4) slice.stride = Math.min(slice.stride * 2, LONGEST_STRIDE);
  worker.fuel = slice.stride;
  return true;
}
