/** A place in a `Line`. */
export interface Place<T> {
  readonly value: T;
  line: Line<T> | undefined;
  previous: Place<T> | undefined;
  next: Place<T> | undefined;
}

/** First come, first served, and anyone may leave in constant time. A `Set` is slow to give its first member. */
export class Line<T> {
  size = 0;
  first: Place<T> | undefined = undefined;
  #last: Place<T> | undefined = undefined;

  join(value: T): Place<T> {
    const place: Place<T> = { value, line: this, previous: this.#last, next: undefined };
    if (this.#last === undefined) this.first = place;
    else this.#last.next = place;
    this.#last = place;
    this.size++;
    return place;
  }

  /** Goes ahead of everyone. */
  joinFront(value: T): void {
    const place: Place<T> = { value, line: this, previous: undefined, next: this.first };
    if (this.first === undefined) this.#last = place;
    else this.first.previous = place;
    this.first = place;
    this.size++;
  }

  /** Leaving twice does nothing. */
  leave(place: Place<T>): void {
    if (place.line !== this) return;
    const { previous, next } = place;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    place.line = place.previous = place.next = undefined;
    this.size--;
  }

  shift(): T | undefined {
    const { first } = this;
    if (first === undefined) return undefined;
    this.leave(first);
    return first.value;
  }

  toArray(): T[] {
    const values: T[] = [];
    for (let place = this.first; place !== undefined; place = place.next) values.push(place.value);
    return values;
  }
}
