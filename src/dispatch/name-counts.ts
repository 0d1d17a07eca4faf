const MOST_NAMES = 64;

/** Counts by name. Applications may build a name from what a peer sent, so past 64 names the rest count as `other`. */
export class NameCounts {
  readonly #counts = new Map<string, number>();

  add(name: string, count = 1): void {
    const kept = this.#counts.has(name) || (this.#counts.size < MOST_NAMES && name.length <= 64) ? name : 'other';
    this.#counts.set(kept, (this.#counts.get(kept) ?? 0) + count);
  }

  toObject(): Record<string, number> {
    return Object.fromEntries(this.#counts);
  }
}
