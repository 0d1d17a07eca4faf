import fc from 'fast-check';
import { expect, test } from 'vitest';
import { escapeText, partitionOf, subjectOfType, unescapeText } from '../../src/nats/format.js';

const text = fc.string({ unit: fc.oneof(fc.constantFrom(...'.*>% \r\n4A', 'Nats-'), fc.string({ unit: 'binary' })) });

test('any text survives a header, as printable ASCII that a URL decoder reads', () => {
  const property = fc.property(text, (value) => {
    const escaped = escapeText(value);
    expect(escaped).toMatch(/^[!-~]*$/);
    expect(escaped).not.toContain('Nats-');
    expect([unescapeText(escaped), decodeURIComponent(escaped)]).toEqual([value, value]);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('any type name gives literal subject tokens, and a protobuf name is unchanged', () => {
  const property = fc.property(text.filter(Boolean), (name) => {
    expect(subjectOfType(name)).toMatch(/^[\w%]+(\.[\w%]+)*$/);
    expect(unescapeText(subjectOfType(name))).toBe(name);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
  expect(subjectOfType('acme.v1.Sensor_Reading')).toBe('acme.v1.Sensor_Reading');
});

test('the partition is the 32-bit FNV-1a hash, modulo the count', () => {
  expect(['', 'a', 'foobar'].map((key) => partitionOf(key, 2 ** 32))).toEqual([0x811c9dc5, 0xe40c292c, 0xbf9cf968]);
  expect(partitionOf('foobar', 7)).toBe(0xbf9cf968 % 7);
});
