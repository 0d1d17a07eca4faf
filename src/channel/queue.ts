/** A double-ended queue on a ring, because `Array#shift` takes linear time once an array is large. */
export class Queue<T> {
  size = 0;
  #ring: (T | undefined)[] = [undefined, undefined, undefined, undefined];
  #head = 0;

  get first(): T | undefined {
    return this.#ring[this.#head];
  }

  push(item: T): void {
    if (this.size === this.#ring.length) this.#grow();
    this.#ring[(this.#head + this.size++) & (this.#ring.length - 1)] = item;
  }

  unshift(item: T): void {
    if (this.size === this.#ring.length) this.#grow();
    this.#head = (this.#head - 1) & (this.#ring.length - 1);
    this.#ring[this.#head] = item;
    this.size++;
  }

  shift(): T | undefined {
    if (this.size === 0) return undefined;
    const item = this.#ring[this.#head];
    this.#ring[this.#head] = undefined;
    this.#head = (this.#head + 1) & (this.#ring.length - 1);
    this.size--;
    return item;
  }

  /** Takes out the first `most` items that match, or with no test any. The rest keep their order. */
  extract(matches: ((item: T) => boolean) | undefined, most = Infinity): T[] {
    if (matches === undefined) return this.#shiftMany(Math.min(most, this.size));
    const taken: T[] = [];
    const passed: T[] = [];
    while (this.size > 0 && taken.length < most) {
      const item = this.shift() as T;
      (matches(item) ? taken : passed).push(item);
    }
    while (passed.length > 0) this.unshift(passed.pop() as T);
    return taken;
  }

  #shiftMany(count: number): T[] {
    const ring = this.#ring;
    const head = this.#head;
    const wrapped = Math.max(0, head + count - ring.length);
    const taken = ring.slice(head, head + count);
    const rest = ring.slice(0, wrapped);
    ring.fill(undefined, head, head + count).fill(undefined, 0, wrapped);
    this.#head = (head + count) & (ring.length - 1);
    this.size -= count;
    return (wrapped === 0 ? taken : taken.concat(rest)) as T[];
  }

  #grow(): void {
    const ring = this.#ring.slice(this.#head).concat(this.#ring.slice(0, this.#head));
    for (let added = 0; added < this.size; added++) ring.push(undefined);
    this.#ring = ring;
    this.#head = 0;
  }
}
