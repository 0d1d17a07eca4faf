import fc from 'fast-check';
import { expect, test } from 'vitest';
import { HeldSegments } from '../../src/cli/inspect/pcap/held-segments.js';

test('held segments come out by their start, and equal ones in the order that they came', () => {
  const property = fc.property(fc.array(fc.option(fc.nat(20), { freq: 3 }), { size: 'large' }), (starts) => {
    const [held, sorted] = [new HeldSegments(), []];
    for (const [time, start] of starts.entries()) {
      if (start !== null) {
        held.add({ start, time });
        sorted.push({ start, time });
        sorted.sort((a, b) => a.start - b.start);
      } else if (sorted.length > 0) expect(held.shift()).toEqual(sorted.shift());
    }
    expect(sorted.map(() => held.shift())).toEqual(sorted);
    expect([held.size, held.first]).toEqual([0, undefined]);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});
