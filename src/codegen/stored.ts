// Writes the schema that generated code carries. Every later release must open it, so it holds only what decides
// values, bytes and JSON: no comments, services, reserved ranges, file names or custom options.
import protobuf from 'protobufjs';
import type { Bindings } from '../schema/ids.js';
import { nameOf, ownFields } from '../schema/reflection.js';
import type { StoredSchema } from '../schema/runtime.js';
import { byName, type Selection } from './selection.js';

type Json = Record<string, unknown>;

const FEATURES = ['enum_type', 'field_presence', 'message_encoding', 'repeated_field_encoding', 'utf8_validation'];

export function storeSchema({ stored, extensions }: Selection, { ids, replies }: Bindings): StoredSchema {
  const root: Json = {};
  const nodes = new Map<protobuf.ReflectionObject, Json>();
  const nodeOf = (object: protobuf.ReflectionObject): Json => {
    if (!object.parent) return root;
    const node = nodes.get(object) ?? describe(object);
    nodes.set(object, node);
    const parent = nodeOf(object.parent);
    parent.nested = Object.assign(parent.nested ?? {}, { [object.name]: node });
    return node;
  };
  for (const object of [...stored, ...extensions].sort(byName)) nodeOf(object);
  const sorted = <T>(map: Map<string, T>): Record<string, T> =>
    Object.fromEntries([...map].sort(([a], [b]) => (a < b ? -1 : 1)));
  return { format: 1, root, ids: sorted(ids), replies: sorted(replies) };
}

function describe(object: protobuf.ReflectionObject): Json {
  if (object instanceof protobuf.Field) return describeField(object);
  if (object instanceof protobuf.Enum) {
    const { edition, values, valuesOptions } = object.toJSON() as unknown as Record<string, Record<string, Json>>;
    const spelt = Object.entries(valuesOptions ?? {}).flatMap(([name, options]) => {
      const json = pick(options, ['(pb.enumvalue.json).string']);
      return json ? [[name, json]] : [];
    });
    return { edition, options: optionsOf(object), values, valuesOptions: orNothing(Object.fromEntries(spelt)) };
  }
  if (!(object instanceof protobuf.Type)) return {};
  const { edition, extensions, group } = object.toJSON() as unknown as Json;
  const oneofs = object.oneofsArray.toSorted(byName).map(({ name, oneof }) => [name, { oneof }]);
  return {
    edition,
    group,
    extensions,
    options: optionsOf(object),
    oneofs: orNothing(Object.fromEntries(oneofs)),
    fields: Object.fromEntries(ownFields(object).map((field) => [field.name, describeField(field)])),
  };
}

function describeField(field: protobuf.Field): Json {
  const { edition, rule, keyType } = field.toJSON() as unknown as Json;
  const protoName = field.protoName ?? field.name;
  const extended = field.extensionField?.parent;
  return {
    edition,
    id: field.id,
    rule,
    keyType,
    // Full names, so that the meaning does not hang on a library's rules for scopes.
    type: field.resolvedType ? `.${nameOf(field.resolvedType)}` : field.type,
    extend: extended && `.${nameOf(extended)}`,
    protoName: protoName === field.name ? undefined : protoName,
    jsonName: field.jsonName === protobuf.util.jsonName(protoName) ? undefined : field.jsonName,
    options: optionsOf(field),
  };
}

function optionsOf({ options = {} }: protobuf.ReflectionObject): Json | undefined {
  const features = pick(options.features ?? {}, FEATURES);
  const kept = pick({ ...options, features }, ['allow_alias', 'default', 'features', 'packed', 'proto3_optional']);
  // JSON has no infinity, NaN or negative zero.
  if (kept && Object.is(kept.default, -0)) kept.default = '-0';
  if (typeof kept?.default === 'number' && !Number.isFinite(kept.default)) kept.default = String(kept.default);
  return kept;
}

function pick(from: Json, keys: string[]): Json | undefined {
  return orNothing(Object.fromEntries(keys.flatMap((key) => (from[key] === undefined ? [] : [[key, from[key]]]))));
}

function orNothing(json: Json): Json | undefined {
  return Object.keys(json).length > 0 ? json : undefined;
}
