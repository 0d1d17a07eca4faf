export interface HeldSegment {
  /** Where it starts in the stream. */
  readonly start: number;
  readonly bytes: Buffer;
  readonly size: number;
  readonly time: number | undefined;
}

interface Entry {
  readonly segment: HeldSegment;
  readonly arrival: number;
}

const isBefore = (a: Entry, b: Entry): boolean => (a.segment.start - b.segment.start || a.arrival - b.arrival) < 0;

/** The segments that wait behind a hole, as a binary heap: the lowest start first, and of equals the first to come. */
export class HeldSegments {
  readonly #heap: Entry[] = [];
  #arrivals = 0;

  get size(): number {
    return this.#heap.length;
  }

  get first(): HeldSegment | undefined {
    return this.#heap[0]?.segment;
  }

  add(segment: HeldSegment): void {
    const heap = this.#heap;
    const entry = { segment, arrival: this.#arrivals++ };
    let at = heap.length;
    for (; at > 0 && isBefore(entry, heap[(at - 1) >> 1]); at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = entry;
  }

  /** It must not be empty. */
  shift(): HeldSegment {
    const heap = this.#heap;
    const { segment } = heap[0];
    const last = heap.pop() as Entry;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[at] = heap[child];
      at = child;
    }
    if (heap.length > 0) heap[at] = last;
    return segment;
  }
}
