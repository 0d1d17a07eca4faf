// Short strings are converted in JavaScript, so both directions are held to Node's own UTF-8.
import { deepStrictEqual, strictEqual } from 'node:assert';
import { isUtf8 } from 'node:buffer';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Chunk } from '../../src/codec/read.js';
import { string } from '../../src/codec/strings.js';
import { FUZZ, schemaOf, sized } from './support.js';

const Text = (await schemaOf('syntax = "proto3"; message Text { optional string text = 1; }')).type('Text');

test('every pair of leading bytes, whole or cut short, is read or refused as Node does', () => {
  const chunk = new Chunk(Buffer.alloc(6, 0x80));
  const read = (size, strict) => {
    try {
      return string(chunk.bytes, chunk.view, 1, size, strict);
    } catch {
      return undefined;
    }
  };
  let valid = 0;
  for (let first = 0x7f; first < 0x100; first++) {
    for (let second = 0x7f; second < 0xc1; second++) {
      for (const rest of [
        [0x80, 0x80],
        [0xbf, 0xbf],
        [0x7f, 0x80],
        [0x80, 0xc0],
      ]) {
        chunk.bytes.set([first, second, ...rest], 1);
        for (let size = 1; size <= 4; size++) {
          const bytes = chunk.bytes.subarray(1, 1 + size);
          strictEqual(read(size, false), bytes.toString());
          strictEqual(read(size, true), isUtf8(bytes) ? bytes.toString() : undefined);
          if (isUtf8(bytes)) valid++;
        }
      }
    }
  }
  expect(valid).toBeGreaterThan(10_000);
});

test('any text is written as Node writes it, and read back', () => {
  const edges = fc.constantFrom(...'\0\x7f\x80\xff\u0100\u07ff\u0800\ud7ff\ue000\ufffd\uffff\u{10000}\u{10ffff}');
  const units = [
    fc.constantFrom(...'abc'),
    fc.constantFrom(...'枯淡'),
    edges,
    fc.oneof(fc.constantFrom(...'xyz'), edges),
    'binary',
  ];
  const texts = fc.oneof(...units.map((unit) => fc.string({ unit, maxLength: 52, size: 'max' })));
  const property = fc.property(texts, (text) => {
    const bytes = Text.encode({ text });
    deepStrictEqual(Buffer.from(bytes), sized(1, Buffer.from(text)));
    strictEqual(Text.decode(bytes).text, text);
  });
  fc.assert(property, FUZZ);
});

test.each(['\ud800', 'é\udc00', 'abcd\ud83eabc', `${'a'.repeat(60)}\ud800`])(
  'a lone surrogate in %j is refused',
  (text) => {
    expect(() => Text.encode({ text })).toThrow('lone surrogate');
  },
);
