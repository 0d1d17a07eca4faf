import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll } from 'vitest';
import { loadSchema } from '../../src/schema/load.js';
import { fuzzOptions } from '../support/fuzz.js';

/** How many cases each property test tries. */
export const FUZZ = fuzzOptions(1000);

const scratch = mkdtempSync(join(tmpdir(), 'tagwire-schema-'));
afterAll(() => rmSync(scratch, { recursive: true }));

/** Writes files, given by relative path, into a new folder. */
export function folderOf(files) {
  const folder = mkdtempSync(join(scratch, 'case-'));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

export const schemaOf = (source, options = {}) => loadSchema({ proto: folderOf({ 'a.proto': source }), ...options });
export const fromHex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const toHex = (bytes) => Buffer.from(bytes).toString('hex');

export function thrownBy(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('nothing was thrown');
}

export function varint(value) {
  const bytes = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return [...bytes, Number(rest)];
}

/** A length-delimited field. */
export const sized = (number, bytes) =>
  Buffer.concat([Buffer.from([...varint(number * 8 + 2), ...varint(bytes.length)]), Buffer.from(bytes)]);

export const repeat = (bytes, count) => Buffer.alloc(bytes.length * count, Buffer.from(bytes));

const KEYS = 'int32 uint32 sint32 fixed32 sfixed32 int64 uint64 sint64 fixed64 sfixed64 bool string'.split(' ');
const WELL_KNOWN =
  `DoubleValue FloatValue Int64Value UInt64Value Int32Value UInt32Value BoolValue StringValue BytesValue
  Struct Value ListValue FieldMask Timestamp Duration Empty`.split(/\s+/);

/** A schema whose message `All` has every kind of field that the dialect allows, or those whose numbers are wanted. */
export function everyKind(dialect, isWanted = (_number) => true) {
  const [proto2, proto3, editions] = ['proto2', 'proto3', 'editions'].map((name) => name === dialect);
  const optional = editions ? '' : 'optional ';
  const [packed, expanded] = editions
    ? ['', '[features.repeated_field_encoding = EXPANDED]']
    : ['[packed = true]', '[packed = false]'];
  const packable = [...KEYS.slice(0, -1), 'double', 'float', 'Open', 'Level'];
  const scalars = [...packable, 'string', 'bytes'];
  const values = [...scalars, 'All', 'Part', 'google.protobuf.Value', 'google.protobuf.Int64Value'];
  let number = 0;
  const fields = (types, label, options = '') =>
    types
      .map((type) => (isWanted(++number) ? `${label}${type} field_${number} = ${number} ${options};` : ''))
      .join('\n');
  const oneof = (name, members) => (members.trim() ? `oneof ${name} { ${members} }` : '');
  const implicit = scalars.filter((type) => type !== 'Level');
  const delimited = '[features.message_encoding = DELIMITED]';
  const maps = [...KEYS.map((key) => `map<${key}, int32>`), ...values.map((value) => `map<string, ${value}>`)];
  const wellKnown = WELL_KNOWN.map((name) => `google.protobuf.${name}`);
  const imports = ['wrappers', 'struct', 'field_mask', 'timestamp', 'duration', 'empty'];
  return `${editions ? 'edition = "2023"' : `syntax = "${dialect}"`};
    package every;
    ${imports.map((name) => `import "google/protobuf/${name}.proto";`).join('\n')}
    enum Open { ZERO = 0; ONE = 1; MINUS = -1; }
    enum Level { ${editions ? 'option features.enum_type = CLOSED;' : ''} LOW = 0; HIGH = 2; BELOW = -1; FAR = 300; }
    message Part {
      ${proto2 ? 'required ' : ''}int32 need = 1 ${editions ? '[features.field_presence = LEGACY_REQUIRED]' : ''};
      ${optional}string note = 2;
      repeated sint32 list = 3;
    }
    message All {
      ${fields([...scalars, 'All', 'Part', ...wellKnown], optional)}
      ${proto2 ? '' : fields(implicit, '', editions ? '[features.field_presence = IMPLICIT]' : '')}
      ${fields(packable, 'repeated ', packed)}
      ${fields(packable, 'repeated ', expanded)}
      ${fields(['string', 'bytes', 'All', 'Part', 'google.protobuf.Value', 'google.protobuf.StringValue'], 'repeated ')}
      ${fields(maps, '')}
      ${oneof('choice', fields(values, ''))}
      ${oneof('other', fields(['bool', 'Part'], ''))}
      ${proto2 ? 'optional group One = 2000 { optional int32 a = 1; optional All all = 2; }' : ''}
      ${proto2 ? 'repeated group Many = 2001 { required int32 a = 1; }' : ''}
      ${editions ? fields(['All', 'Part'], '', delimited) + fields(['Part'], 'repeated ', delimited) : ''}
      ${editions ? oneof('third', fields(['All', 'Part'], '', delimited)) : ''}
      ${editions ? fields(['string'], '', '[features.utf8_validation = NONE]') : ''}
      ${proto3 ? '' : optional}fixed32 last = 536870911;
    }`;
}
