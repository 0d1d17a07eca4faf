/** Seeded choices. The seed fixes what each peer does, though not how the peers interleave. */
export function createRandom(seed) {
  let state = (seed % 2147483646) + 1;
  const below = (limit) => {
    state = (state * 48271) % 2147483647;
    return Math.floor((state / 2147483647) * limit);
  };
  below(1);
  return { below, pick: (items) => items[below(items.length)], oneIn: (odds) => below(odds) === 0 };
}
