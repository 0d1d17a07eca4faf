import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { generate } from '../../src/codegen/index.js';
import { loadSchema } from '../../src/schema/load.js';
import { restoreSchema } from '../../src/schema/runtime.js';
import { createProject, KINDS, repository } from './project.js';
import { SAMPLES } from './samples.js';

const hex = (bytes) => Buffer.from(bytes).toString('hex');

/** All that can be seen of an operation: its value as an instance of any class, its bytes and its JSON, or its error. */
function observe(type, make) {
  try {
    const message = make(type);
    return { value: structuredClone(message), bytes: hex(type.encode(message)), json: type.toJson(message) };
  } catch (error) {
    return { error: error.message };
  }
}

test('generated classes and loadSchema give the same values, bytes, JSON and errors', async () => {
  const project = createProject();
  await generate({ proto: KINDS, out: project.path('gen') });
  const [gen, loaded] = [await project.load(), await loadSchema({ proto: KINDS })];
  const compare = (name, make) => {
    const seen = observe(gen[name], make);
    expect(seen).toStrictEqual(observe(loaded.type(name), make));
    return seen;
  };
  for (const [name, json] of SAMPLES) {
    const seen = compare(name, (type) => type.fromJson(json));
    expect(seen).toMatchObject({ json });
    // Each byte damaged in turn reaches closed enums, bad UTF-8, missing required fields and unknown fields.
    const bytes = Buffer.from(seen.bytes, 'hex');
    for (const at of bytes.keys()) {
      for (const flip of [0x04, 0x80]) compare(name, (type) => type.decode(bytes.with(at, bytes[at] ^ flip)));
    }
  }
  expect(compare('Two', (Two) => new Two({ name: '', at: { x: 0 } })).value).toMatchObject({
    ...{ level: -1, far: Infinity, near: -Infinity, odd: Number.NaN, minus: -0, big: -9007199254740991n, yes: true },
    ...{ magic: new Uint8Array([0, 255, 97, 98, 34, 92]), blank: '', quote: `*/ "'\`$\{x}\n` },
  });
  expect([gen.Ping.id, gen.Ping.reply, gen.Pong.reply]).toEqual([2, gen.Pong, undefined]);
  const names = ({ types }) => types.map((type) => type.typeName).sort();
  expect(names(gen.schema)).toEqual(names(loaded));
});

test('descriptor.proto is stored only as far as a field needs it', async () => {
  const project = createProject({
    'a.proto': `syntax = "proto3"; import "google/protobuf/descriptor.proto"; import "tagwire/v1/options.proto";
      message Reflect { google.protobuf.DescriptorProto described = 1; }`,
  });
  await generate({ proto: project.path('a.proto'), out: project.path('gen') });
  const [{ Reflect: made }, loaded] = [await project.load(), await loadSchema({ proto: project.path('a.proto') })];
  const json = { described: { name: 'A', field: [{ type: 'TYPE_BOOL' }], options: { '[tagwire.v1.id]': 4 } } };
  const seen = observe(made, (type) => type.fromJson(json));
  expect(seen).toStrictEqual({ ...observe(loaded.type('Reflect'), (type) => type.fromJson(json)), json });
  expect(readFileSync(project.path('gen/index.ts'), 'utf8')).not.toContain('ServiceDescriptorProto');
  expect(project.compile().output).toBe('');
});

// The file is what the first release generated. Never regenerate it: a new format gets a file of its own.
const frozen = JSON.parse(readFileSync(repository('test/cases/stored-format-1.json'), 'utf8'));

test('a schema stored in format 1 still opens, and means the same', () => {
  const schema = restoreSchema(frozen.stored);
  for (const { type: name, given, bytes, json } of frozen.cases) {
    const type = schema.type(name);
    expect(hex(type.encode(type.fromJson(given)))).toBe(bytes);
    expect(JSON.stringify(type.toJson(type.decode(Buffer.from(bytes, 'hex'))))).toBe(JSON.stringify(json));
  }
  expect(frozen.cases).toHaveLength(7);
  expect([schema.type('Ping').id, schema.type('Ping').reply?.id]).toEqual([2, 3]);
});

test('a module that the first release generated still compiles and runs', async () => {
  const project = createProject({ 'gen/index.ts': readFileSync(repository('test/cases/generated-1.ts'), 'utf8') });
  expect(project.compile().output).toBe('');
  const { Count, Count_Unit, Counted } = await project.load();
  const count = { unit: Count_Unit.CRATE, byShelf: new Map([['a', 2n]]), by: { $case: 'name', value: 'b' } };
  const bytes = Count.encode({ ...count, at: { seconds: 3n } });
  expect([hex(bytes), Count.id, Count.reply]).toEqual(['080112050a016110021a01622a020803', 1, Counted]);
  expect(Count.decode(bytes)).toMatchObject(count);
});

test('a format from a newer release is refused with the fix', () => {
  expect(() => restoreSchema({ ...frozen.stored, format: 2 })).toThrow(/upgrade tagwire/);
});
