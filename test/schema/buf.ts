// What buf makes of a schema, as read by another protobuf runtime, and the same facts as tagwire's codec holds them.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { createFileRegistry, fromBinary, ScalarType } from '@bufbuild/protobuf';
import { FeatureSet_FieldPresence, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { infoOf } from '../../src/schema/message-type.js';
import { reflectionOf } from '../../src/schema/schema.js';

const BUF = fileURLToPath(new URL('../../node_modules/@bufbuild/buf/bin/buf', import.meta.url));

export const buf = (cwd, ...args) =>
  spawnSync(process.execPath, [BUF, ...args], { cwd, encoding: 'utf8', maxBuffer: 2 ** 28 });

/** Builds a folder into a descriptor set. Returns buf's complaints, each with a `path` and a `start_line`. */
export function build(folder, output, ...flags) {
  const { status, stdout, stderr } = buf(folder, 'build', '-o', output, '--error-format=json', ...flags);
  const lines = status === 0 ? [] : (stdout + stderr).trim().split('\n');
  if (lines.some((line) => !line.startsWith('{'))) throw new Error(`buf failed: ${stdout}${stderr}`);
  return lines.map((line) => JSON.parse(line));
}

const scalarName = (scalar) => ScalarType[scalar].toLowerCase();
const rounded = (type, value) => (type === 'float' && value !== undefined ? Math.fround(value) : value);

function factsOfField(field) {
  // This runtime drops an escaped quote from a bytes default.
  if (field.scalar === ScalarType.BYTES && field.proto.defaultValue) {
    field.proto.defaultValue = field.proto.defaultValue.replace(/\\./g, (pair) => (pair === '\\"' ? '\\042' : pair));
  }
  const { fieldKind: kind, presence, message, oneof } = field;
  const type = (message ?? field.enum)?.typeName ?? scalarName(field.scalar);
  const single =
    presence === FeatureSet_FieldPresence.LEGACY_REQUIRED
      ? 'required'
      : presence === FeatureSet_FieldPresence.IMPLICIT
        ? 'implicit'
        : 'optional';
  return {
    type,
    rule: kind === 'list' ? 'repeated' : kind === 'map' ? 'map' : single,
    key: kind === 'map' ? scalarName(field.mapKey) : undefined,
    inOneof: oneof !== undefined,
    packed: field.packed === true,
    delimited: field.delimitedEncoding === true,
    closed: field.enum !== undefined && !field.enum.open,
    strictUtf8: type === 'string' && field.utf8Validation,
    json: field.jsonName,
    default: rounded(type, field.getDefaultValue?.()),
  };
}

/** Facts by `message:number`, for every field of the user's in a descriptor set. */
export function expectedFacts(path) {
  const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, readFileSync(path)));
  const messages = [...registry].filter(
    ({ kind, typeName }) => kind === 'message' && !/^(google\.protobuf|tagwire\.v1)\./.test(typeName),
  );
  return Object.fromEntries(
    messages.flatMap(({ typeName, fields }) =>
      fields.map((field) => [`${typeName}:${field.number}`, factsOfField(field)]),
    ),
  );
}

export function factsOf(schema) {
  const facts = {};
  for (const T of schema.types) {
    for (const field of infoOf(T).shape.fields) {
      const declared = reflectionOf(T).fieldsById[field.number];
      const isEnum = field.type === 'int32' && declared.resolvedType;
      const type = isEnum ? declared.resolvedType.fullName.slice(1) : (field.type.name ?? field.type);
      facts[`${T.typeName}:${field.number}`] = {
        type,
        rule: field.rule,
        key: field.key,
        inOneof: field.oneof !== undefined,
        packed: field.rule === 'repeated' && field.packed,
        delimited: field.delimited,
        closed: field.closed !== undefined,
        strictUtf8: type === 'string' && field.strictUtf8,
        json: declared.jsonName,
        default: rounded(
          type,
          field.fallback ?? (Object.hasOwn(T.defaults, field.name) ? T.defaults[field.name] : undefined),
        ),
      };
    }
  }
  return facts;
}
