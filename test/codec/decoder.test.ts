import { readFileSync } from 'node:fs';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { describe, expect, test } from 'vitest';
import { hashOf } from '../../src/codec/collisions.js';
import { Chunk } from '../../src/codec/read.js';
import { loadSchema } from '../../src/schema/load.js';
import { infoOf } from '../../src/schema/message-type.js';
import { fromHex, repeat, schemaOf, sized, thrownBy, toHex, varint } from './support.js';

const caseFile = (name) => new URL(`../cases/${name}`, import.meta.url);
const cases = await loadSchema({ proto: [caseFile('sample.proto'), caseFile('zombie.proto')] });
const readCases = (name) => JSON.parse(readFileSync(caseFile(name), 'utf8'));

describe("payloads from Google's runtimes", () => {
  test.each(readCases('payloads.json'))('$type: $what', ({ type, payload, expect: expected }) => {
    const T = cases.type(type);
    if (expected === 'error') expect(thrownBy(() => T.decode(fromHex(payload))).code).toBe('bad_payload');
    else expect(JSON.parse(JSON.stringify(T.toJson(T.decode(fromHex(payload)))))).toEqual(expected);
  });

  test.each(readCases('zombie-frames.json'))('both ways: $what', ({ frame, message }) => {
    const Sighting = cases.type('ZombieSighting');
    const payload = frame.slice(16);
    expect(Sighting.decode(fromHex(payload))).toBeInstanceOf(Sighting);
    expect(Sighting.toJson(Sighting.decode(fromHex(payload)))).toEqual(message);
    expect(toHex(Sighting.encode(Sighting.fromJson(message)))).toBe(payload);
  });
});

const schema = await schemaOf(`syntax = "proto2";
  import "google/protobuf/struct.proto";
  enum Level { LOW = 0; HIGH = 2; }
  message Pair { required int32 x = 1; required int32 y = 2; }
  message Node {
    optional Node next = 1;
    repeated Node children = 2;
    optional Pair pair = 3;
    repeated Pair pairs = 4;
    repeated Level levels = 5 [packed = true];
    map<string, Level> named = 6;
    optional bytes blob = 7;
    optional string text = 8;
    optional group Inner = 9 { optional int32 a = 1; }
    repeated int64 longs = 10 [packed = true];
    repeated google.protobuf.Struct structs = 11;
    oneof choice { Pair left = 12; int32 right = 13; }
    optional google.protobuf.Empty nothing = 14;
  }
  import "google/protobuf/empty.proto";`);
const Node = schema.type('Node');
const decode = (hex) => Node.decode(fromHex(hex));
const read = (bytes, maxObjects) => infoOf(Node).codec.read(new Chunk(bytes), 0, bytes.length, maxObjects);

describe('where protobufjs differs, as protoc does', () => {
  test('a later part of a message may supply a required field', () => {
    expect(decode('1a020801 1a021002').pair).toEqual({ x: 1, y: 2 });
  });

  test('an incomplete member of a oneof is no error once another replaces it', () => {
    expect(decode('62020801 6805').choice).toEqual({ $case: 'right', value: 5 });
  });

  test('a 64-bit map key that is left out is the same key as 0', async () => {
    const M = (await schemaOf('message M { map<int64, int32> m = 1; }')).type('M');
    expect(M.decode(fromHex('0a04 08001001 0a02 1002')).m).toEqual(new Map([[0n, 2]]));
  });

  test('a 64-bit varint of any length reads the same with and without bytes behind it, and never past its end', async () => {
    const { codec } = infoOf((await schemaOf('syntax = "proto3"; message M { uint64 n = 1; }')).type('M'));
    const read = (bytes, behind) =>
      codec.read(new Chunk(Buffer.from([8, ...bytes, ...behind])), 0, 1 + bytes.length, 9).n;
    for (const behind of [[], repeat([1], 12), repeat([255], 12)]) {
      for (let bits = 8n; bits <= 64n; bits++) {
        for (const value of [1n << (bits - 1n), (1n << bits) - 1n, 0xd5a3_96c7_1e2f_48b9n >> (64n - bits)]) {
          expect(read(varint(value), behind)).toBe(value);
          expect(() => read(varint(value).slice(0, -1), behind)).toThrow('cut short');
        }
      }
      expect(() => read([...repeat([255], 10), 1], behind)).toThrow('longer than ten bytes');
    }
  });

  test('a 32-bit varint reads the same with and without bytes behind it, and never past its end', async () => {
    const { codec } = infoOf((await schemaOf('syntax = "proto3"; message M { uint32 n = 1; }')).type('M'));
    const read = (bytes, behind) =>
      codec.read(new Chunk(Buffer.from([8, ...bytes, ...behind])), 0, 1 + bytes.length, 9).n;
    for (const behind of [[], [1, 1], [255, 255]]) {
      for (let bits = 8; bits <= 32; bits++) {
        for (const value of [2 ** (bits - 1), 2 ** bits - 1]) {
          expect(read(varint(value), behind)).toBe(value);
          expect(() => read(varint(value).slice(0, -1), behind)).toThrow('cut short');
        }
      }
    }
  });

  test('an unknown varint of eleven bytes is refused', () => {
    expect(() => decode('b83f 80bffffdf9fff7df9fff01')).toThrow(/longer than ten bytes/);
  });

  test('bits past the 64th do not make a bool true', async () => {
    const M = (await schemaOf('message M { repeated bool b = 1; }')).type('M');
    expect(M.decode(fromHex('08 80808080808080808014 08 80808080808080808001')).b).toEqual([false, true]);
  });

  test('a message with no fields keeps an unknown group', () => {
    expect(toHex(Node.encode(decode('7204 bb3ebc3e')))).toBe('7204bb3ebc3e');
  });
});

test('a wide message finds each field in any order, and keeps those between them as unknown', async () => {
  // The highest numbers have tags that are negative as 32-bit integers.
  const numbers = Array.from({ length: 200 }, (_, index) => (index % 2 ? 2 * index : 2 ** 29 - 2 - 2 * index));
  const fields = numbers.map((number, index) => `uint32 f${index} = ${number};`);
  const M = (await schemaOf(`syntax = "proto3"; message M { ${fields.join(' ')} }`)).type('M');
  const field = (number, value) => [...varint(number * 8), ...varint(value)];
  const known = numbers.flatMap((number, index) => field(number, index + 1));
  const unknown = numbers.flatMap((number) => field(number + 1, 999));

  const message = M.decode(Buffer.from([...unknown, ...known]));

  expect(numbers.map((_, index) => message[`f${index}`])).toEqual(numbers.map((_, index) => index + 1));
  expect(toHex(M.encode(message)).endsWith(toHex(Buffer.from(unknown)))).toBe(true);
});

describe('errors', () => {
  test.each([
    ['2204 08011002 2202 0801', 'pairs[1].y', /required field is missing/],
    ['1200 1204 4205 6162', 'children[1].text', /cut short \(at byte 4 of 8\)/],
    ['4b 0801', 'inner', /group never ends/],
    ['4b 0801 54', 'inner', /never began/],
    ['2a01 80 00', 'levels[0]', /cut short/],
    ['6805 000000', '', /3 zero bytes, so the whole buffer was probably sent/],
    ['68 ffffffffffffffffffff01', 'right', /longer than ten bytes/],
    ['3a ffffffff0f', 'blob', /cut short/],
  ])('%s is refused at "%s"', (hex, path, message) => {
    expect(thrownBy(() => decode(hex))).toMatchObject({
      code: 'bad_payload',
      path,
      message: expect.stringMatching(message),
    });
  });

  test('a string extension is checked like a field, and travels as an unknown one', async () => {
    const M = (await schemaOf('edition = "2023"; message M { extensions 5; } extend M { string note = 5; }')).type('M');
    expect(toHex(M.encode(M.decode(fromHex('2a0161'))))).toBe('2a0161');
    expect(() => M.decode(fromHex('2a01ff'))).toThrow(/UTF-8/);
  });
});

describe('unknown fields', () => {
  test('numbers that a closed enum lacks are kept out of sight', () => {
    const node = decode('2a03 020700 3205 0a0161 1007');
    expect([node.levels, node.named]).toEqual([[2, 0], new Map()]);
    expect(toHex(Node.encode(node))).toBe(toHex(fromHex('2a020200 2807 3205 0a0161 1007')));
  });

  test('they survive the constructor, and do not show as properties', () => {
    const node = decode('f80107');
    expect({ ...node }).toStrictEqual({ ...new Node() });
    expect(toHex(Node.encode(new Node(node)))).toBe('f80107');
  });

  test('they never cross into another type, where their numbers may mean something', async () => {
    const pair = await schemaOf(`syntax = "proto3";
      message Signup { string name = 1; }
      message Account { string name = 1; bool admin = 2; }`);
    const signup = pair.type('Signup').decode(fromHex('0a0161 1001'));
    const Account = pair.type('Account');
    expect(toHex(Account.encode(signup))).toBe('0a0161');
    expect(toHex(Account.encode(new Account(signup)))).toBe('0a0161');
  });
});

describe('limits', () => {
  const nest = (depth) => Array.from({ length: depth }).reduce((inner) => sized(1, inner), Buffer.alloc(0));
  const groups = (depth) => Buffer.concat([repeat([0x7b], depth), repeat([0x7c], depth)]);

  test('messages and unknown groups may nest 100 deep, and no more', () => {
    for (const make of [nest, groups]) {
      expect(toHex(Node.encode(Node.decode(make(100))))).toBe(toHex(make(100)));
      expect(() => Node.decode(make(101))).toThrow(/nested more than 100 deep/);
    }
    expect(() => Node.decode(groups(2_000_000))).toThrow(/nested more than 100 deep/);
  });

  test.each([
    ['messages', [0x12, 0], 1],
    ['merged parts', [0x0a, 0], 1],
    ['map entries', [0x32, 0], 1],
    ['bytes values', [0x12, 2, 0x3a, 0], 2],
    ['stores of unknown fields', [0x12, 2, 0x78, 0], 2],
  ])('%s count towards maxDecodedObjects', (_, unit, each) => {
    const bytes = repeat(unit, 50);
    expect(read(bytes, 1 + 50 * each)).toBeInstanceOf(Node);
    expect(() => read(bytes, 50 * each)).toThrow(/maxDecodedObjects/);
  });

  test('the default refuses 4 MiB of empty messages', () => {
    expect(() => Node.decode(repeat([0x12, 0], 2 ** 21))).toThrow(/maxDecodedObjects/);
  });

  test.each([
    ['int32', (n) => -n],
    ['uint32', (n) => 2 ** 31 + n],
    ['sint64', (n) => BigInt(-n) << 32n],
  ])('%s map keys may follow any pattern, but not be chosen to share a hash bucket', async (type, keyOf) => {
    const M = (await schemaOf(`message M { map<${type}, bool> m = 1; }`)).type('M');
    const payload = (keys) => M.encode({ m: new Map(keys.map((key) => [key, true])) });
    const keys = Array.from({ length: 30_000 }, (_, index) => keyOf(index + 1));
    expect(M.decode(payload(keys)).m.size).toBe(30_000);
    expect(M.decode(repeat(payload(keys.slice(0, 200)), 50)).m.size).toBe(200);
    const colliding = keys.filter((key) => (hashOf(key) & 127) === 0);
    expect(() => M.decode(payload(colliding))).toThrow(/field m: the map's keys were chosen to collide/);
  });

  // Copying what came before at each step would take hours here.
  test('4 MiB of small unknown fields, packed runs and merged parts are all kept', () => {
    expect(Node.encode(Node.decode(repeat([0x78, 1], 2 ** 21))).length).toBe(2 ** 22);
    expect(Node.decode(repeat([0x52, 2, 1, 2], 2 ** 20)).longs.length).toBe(2 ** 21);
    const part = sized(1, [0x78, 1, ...sized(10, repeat([1], 30))]);
    expect(Node.decode(repeat(part, 110_000)).next.longs.length).toBe(3_300_000);
  });
});

describe('memory', () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');

  test.each([0, 5, 64, 65, 5000])('a bytes value of %i bytes owns exactly its own memory', (size) => {
    const input = sized(7, repeat([9], size));
    const { blob } = Node.decode(input);
    input.fill(0);
    expect(blob).toStrictEqual(new Uint8Array(size).fill(9));
    expect(blob.buffer.byteLength).toBe(size);
  });

  test('a kept message does not keep its input alive', async () => {
    const [node, input] = (() => {
      const parts = [sized(7, repeat([1], 99)), sized(8, repeat([97], 99)), sized(20, repeat([1], 99))];
      const bytes = Uint8Array.from(Buffer.concat(parts));
      return [Node.decode(bytes), new WeakRef(bytes.buffer)];
    })();
    await new Promise(setImmediate);
    collect();
    expect(input.deref()).toBeUndefined();
    expect(Node.encode(node).length).toBe(304);
  });

  test('a kept string holds only its own characters, also once the decoder is optimised', () => {
    const payload = Uint8Array.from([...sized(8, repeat([97], 30)), ...sized(7, repeat([1], 4000))]);
    collect();
    const before = getHeapStatistics().used_heap_size;
    const kept = Array.from({ length: 50_000 }, () => Node.decode(payload).text);
    collect();
    expect((getHeapStatistics().used_heap_size - before) / kept.length).toBeLessThan(150);
    expect(kept.at(-1)).toBe('a'.repeat(30));
  });

  test('a string of any length is right wherever a wide character stands, and bytes that changed are read anew', () => {
    const bytes = new Uint8Array(200);
    for (let size = 0; size < 140; size++) {
      for (let at = -1; at < size; at++) {
        const text = Array.from({ length: size }, (_, index) =>
          index === at ? 'é' : 'abcde'[(index + at + 1) % 5],
        ).join('');
        const payload = [...sized(8, Buffer.from(text)), ...sized(7, repeat([255], 20))];
        bytes.set(payload);
        expect(Node.decode(bytes.subarray(0, payload.length)).text).toBe(text);
      }
    }
  });

  test('a Struct key such as "1000" does not allocate a thousand slots', () => {
    const bytes = repeat(sized(11, sized(1, [...sized(1, Buffer.from('1000')), 0x12, 2, 0x20, 1])), 5000);
    collect();
    const before = getHeapStatistics().used_heap_size;
    const { structs } = Node.decode(bytes);
    collect();
    expect((getHeapStatistics().used_heap_size - before) / structs.length).toBeLessThan(1000);
    expect(structs[0]).toStrictEqual({ 1000: true });
  });
});
