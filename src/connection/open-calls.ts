/** The calls that have not ended, by id and the oldest first. */
export class OpenCalls<T> extends Map<number, T> {
  #last = 0;

  /** An id that no open call has. */
  nextId(): number {
    do this.#last = (this.#last % 2 ** 30) + 1;
    while (this.has(this.#last));
    return this.#last;
  }
}
