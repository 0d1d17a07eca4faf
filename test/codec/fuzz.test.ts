import { deepStrictEqual } from 'node:assert';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Chunk } from '../../src/codec/read.js';
import { parseJson, stringifyJson } from '../../src/schema/json-text.js';
import { loadSchema } from '../../src/schema/load.js';
import { infoOf } from '../../src/schema/message-type.js';
import { damaged, loadOracle, oracleDecode, payloads, valueFrom } from './oracle.js';
import { everyKind, FUZZ, folderOf, toHex } from './support.js';

const timeout = 60_000 + FUZZ.numRuns * 20;

function attempt(action) {
  try {
    return { value: action() };
  } catch (error) {
    return { error };
  }
}

/** A `Value` that holds nothing is invalid. It decodes as undefined, and a `Struct` then leaves its key out. */
function hasEmptyValue(value, inPlain = false) {
  if (value === undefined) return inPlain;
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return false;
  const items = value instanceof Map ? [...value.values()] : Object.values(value);
  const plain = [Object.prototype, Array.prototype, Map.prototype].includes(Object.getPrototypeOf(value));
  return items.some((item) => hasEmptyValue(item, plain));
}

/** Only a narrow message has code that expects its fields in order, so every field is also tried in one. */
const PARTS = 6;
const SCHEMAS = ['proto2', 'proto3', 'editions'].flatMap((dialect) => [
  [dialect, everyKind(dialect), FUZZ.numRuns],
  ...Array.from({ length: PARTS }, (_, part) => [
    `${dialect}, part ${part + 1} of the fields`,
    everyKind(dialect, (number) => number % PARTS === part),
    Math.ceil(FUZZ.numRuns / 4),
  ]),
]);

describe.each(SCHEMAS)('%s', async (_name, source, numRuns) => {
  const proto = join(folderOf({ 'every.proto': source }), 'every.proto');
  const schema = await loadSchema({ proto });
  const All = schema.type('All');
  const oracle = loadOracle(proto).lookupType('every.All');
  const classes = new Map();
  const classOf = (name) => classes.get(name) ?? classes.set(name, schema.type(name)).get(name);
  const ask = (bytes) => {
    const unknown = [];
    return { value: valueFrom(oracle, oracleDecode(oracle, bytes), classOf, unknown), unknown };
  };

  /** Returns whether the payload decodes. */
  function agree(bytes) {
    // The bytes around the payload would be a valid field, so reading past its end would show.
    const chunk = new Chunk(Buffer.concat([Buffer.of(8), bytes, Buffer.alloc(12, 1)]));
    const ours = attempt(() => infoOf(All).codec.read(chunk, 1, 1 + bytes.length, 250_000));
    chunk.bytes.fill(0xaa);
    const theirs = attempt(() => ask(bytes));
    if (ours.error && ours.error.code !== 'bad_payload') throw ours.error;
    if (!ours.error !== !theirs.error) {
      throw new Error(`${toHex(bytes)}: tagwire says ${ours.error ?? 'fine'}, protobufjs ${theirs.error ?? 'fine'}`);
    }
    if (ours.error) return false;
    deepStrictEqual(ours.value, theirs.value.value);
    if (!hasEmptyValue(ours.value)) deepStrictEqual(ask(All.encode(ours.value)), theirs.value);
    return true;
  }

  function check(arbitrary) {
    let decoded = 0;
    fc.assert(
      fc.property(arbitrary, (bytes) => {
        if (agree(bytes)) decoded++;
      }),
      { ...FUZZ, numRuns },
    );
    return decoded / numRuns;
  }

  test('well-formed payloads decode as in protobufjs, and encode back with their unknown fields', { timeout }, () => {
    expect(check(payloads(oracle))).toBeGreaterThan(0.7);
  });

  test('damaged payloads are refused, or decode, exactly when protobufjs does the same', { timeout }, () => {
    const share = check(damaged(oracle));
    expect(share).toBeGreaterThan(0.1);
    expect(share).toBeLessThan(0.9);
  });

  test('a message survives its constructor, and the way through JSON text', { timeout }, () => {
    fc.assert(
      fc.property(payloads(oracle), (bytes) => {
        const { value } = attempt(() => All.decode(bytes));
        fc.pre(value !== undefined && !hasEmptyValue(value));
        deepStrictEqual(new All(value), value);
        const json = attempt(() => All.toJson(value));
        // Such as a Timestamp past the year 9999.
        fc.pre(!/has no JSON form/.test(json.error?.message));
        deepStrictEqual(All.toJson(All.fromJson(parseJson(stringifyJson(json.value)))), json.value);
      }),
      { ...FUZZ, numRuns: Math.ceil(numRuns / 5) },
    );
  });
});
