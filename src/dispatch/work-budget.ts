/** How long one connection may work before timers and other sockets get their turn. */
const SLICE_MS = 4;
const FIRST_STRIDE = 4;
const LONGEST_STRIDE = 128;

/** Goes up when the event loop has come round, for as long as someone is watching. */
let turn = 0;
let watching = false;

function nextTurn(): void {
  turn++;
  watching = false;
}

/** Times one connection's work in one turn of the event loop. It reads the clock less often the cheaper the work is. */
export class WorkBudget {
  #fuel = FIRST_STRIDE;
  #stride = FIRST_STRIDE;
  #turn = -1;
  #startedAt = 0;

  /** Pays for one message. `false` means: wait for `setImmediate`. */
  spend(): boolean {
    return --this.#fuel >= 0 || this.#refuel();
  }

  #refuel(): boolean {
    const now = performance.now();
    if (this.#turn !== turn) {
      if (!watching) setImmediate(nextTurn);
      watching = true;
      this.#turn = turn;
      this.#startedAt = now;
      this.#stride = FIRST_STRIDE;
    } else if (now - this.#startedAt > SLICE_MS) return false;
    else if (now - this.#startedAt < SLICE_MS / 4) this.#stride = Math.min(this.#stride * 2, LONGEST_STRIDE);
    this.#fuel = this.#stride;
    return true;
  }
}
