// protobufjs's JSON and text converters go through a type's `ctor`, `encode` and `decode`, which it compiles from
// strings. Where that is not allowed, these take their place. They read bytes that the codec has already checked, but
// for the inside of an Any.
import protobuf from 'protobufjs';
import { MAX_DEPTH } from '../codec/fault.js';
import type { Untyped } from './message-type.js';
import { featureOf, isType, messagesIn } from './reflection.js';

const { Reader, Writer, util } = protobuf as Untyped;
const WIRE_TYPES: Record<string, number | undefined> = protobuf.types.basic;

const scalarOf = ({ resolvedType, type }: protobuf.Field): string => (resolvedType ? 'int32' : type);
const keyTypeOf = (field: protobuf.Field): string => (field as unknown as protobuf.MapField).keyType;

function wireTypeOf(field: protobuf.Field): number {
  if (!isType(field.resolvedType)) return WIRE_TYPES[scalarOf(field)] as number;
  return field.delimited && !field.map ? 3 : 2;
}

function writeValue(field: protobuf.Field, number: number, value: unknown, writer: Untyped): void {
  const { resolvedType } = field;
  writer.uint32(number * 8 + wireTypeOf(field));
  if (!isType(resolvedType)) writer[scalarOf(field)](value);
  else if (wireTypeOf(field) === 3) encode(resolvedType, value, writer).uint32(number * 8 + 4);
  else encode(resolvedType, value, writer.fork()).ldelim();
}

function writeEntry(field: protobuf.Field, key: string, value: unknown, writer: Untyped): void {
  const type = keyTypeOf(field);
  const isUnsigned = type === 'uint64' || type === 'fixed64';
  const own = type === 'bool' ? util.boolFromKey(key) : type.endsWith('64') ? util.longFromKey(key, isUnsigned) : key;
  writer.uint32(field.id * 8 + 2).fork();
  writer.uint32(8 + (WIRE_TYPES[type] as number))[type](own);
  writeValue(field, 2, value, writer);
  writer.ldelim();
}

function isZero(value: Untyped): boolean {
  return Object.is(value, 0) || value === false || value.length === 0 || (value.low === 0 && value.high === 0);
}

function encode(type: protobuf.Type, message: Untyped, writer = Writer.create()): protobuf.Writer {
  for (const field of type.fieldsArray.toSorted((a, b) => a.id - b.id)) {
    const value = field.required || Object.hasOwn(message, field.name) ? message[field.name] : undefined;
    if (value === undefined || value === null) continue;
    if (field.map) for (const key of Object.keys(value)) writeEntry(field, key, value[key], writer);
    else if (field.repeated && field.packed && wireTypeOf(field) !== 2 && !isType(field.resolvedType)) {
      if (value.length > 0) writer.uint32(field.id * 8 + 2)[`${scalarOf(field)}s`](value);
    } else if (field.repeated) for (const item of value) writeValue(field, field.id, item, writer);
    else if (field.hasPresence || isType(field.resolvedType) || !isZero(value)) {
      writeValue(field, field.id, value, writer);
    }
  }
  return writer;
}

function readValue(field: protobuf.Field, reader: Untyped, depth: number, earlier?: unknown): unknown {
  const { resolvedType } = field;
  if (isType(resolvedType)) {
    const isGroup = wireTypeOf(field) === 3;
    const inner = isGroup ? reader : Reader.create(reader.bytes());
    return decode(resolvedType, inner, depth + 1, isGroup ? field.id * 8 + 4 : undefined, earlier ?? undefined);
  }
  const isStrict = field.type === 'string' && featureOf(field, 'utf8_validation') === 'VERIFY';
  return reader[isStrict ? 'stringVerify' : scalarOf(field)]();
}

/** A number that a closed enum lacks is an unknown field, and JSON has none. */
function isKnown({ resolvedType: type }: protobuf.Field, value: Untyped): boolean {
  return !(type instanceof protobuf.Enum) || featureOf(type, 'enum_type') !== 'CLOSED' || value in type.valuesById;
}

function readEntry(field: protobuf.Field, map: object, reader: Untyped, depth: number): void {
  const keyType = keyTypeOf(field);
  let key = (protobuf.types.defaults as Untyped)[keyType];
  let value = isType(field.resolvedType) ? field.resolvedType.create() : field.typeDefault;
  while (reader.pos < reader.len) {
    const tag = reader.tag();
    if (tag === 8 + (WIRE_TYPES[keyType] as number)) key = reader[keyType]();
    else if (tag === 16 + wireTypeOf(field)) value = readValue(field, reader, depth, value);
    else reader.skipType(tag & 7, depth, tag >>> 3);
  }
  const name = typeof key === 'object' ? util.longToHash(key) : key;
  if (isKnown(field, value)) Object.defineProperty(map, name, { value, enumerable: true, configurable: true });
}

function decode(type: protobuf.Type, reader: Untyped, depth = 0, endTag?: number, message: Untyped = type.create()) {
  if (depth > MAX_DEPTH) throw new Error('max depth exceeded');
  const store = (field: protobuf.Field, value: unknown): void => {
    if (!isKnown(field, value)) return;
    if (field.repeated) message[field.name].push(value);
    else message[field.name] = value;
    if (field.partOf) message[field.partOf.name] = field.name;
  };
  // A group that never ends runs out of bytes, which throws.
  while (endTag !== undefined || reader.pos < reader.len) {
    const tag = reader.tag();
    if (tag >>> 0 === endTag) break;
    const field = type.fieldsById[tag >>> 3];
    if (field?.map && (tag & 7) === 2) readEntry(field, message[field.name], Reader.create(reader.bytes()), depth);
    else if (field && !field.map && (tag & 7) === wireTypeOf(field)) {
      store(field, readValue(field, reader, depth, field.repeated ? undefined : message[field.name]));
    } else if (field?.repeated && (tag & 7) === 2 && !isType(field.resolvedType)) {
      const packed = Reader.create(reader.bytes());
      while (packed.pos < packed.len) store(field, readValue(field, packed, depth));
    } else reader.skipType(tag & 7, depth, tag >>> 3);
  }
  const missing = type.fieldsArray.find(({ required, name }) => required && !Object.hasOwn(message, name));
  if (missing) throw new Error(`missing required '${missing.name}'`);
  return message;
}

export function interpretTypes(root: protobuf.Root): void {
  for (const type of messagesIn(root)) {
    type.ctor = function Message(this: Untyped, given: Record<string, unknown> = {}) {
      for (const { name, map, repeated } of type.fieldsArray) if (map || repeated) this[name] = map ? {} : [];
      for (const [name, value] of Object.entries(given)) {
        if (value !== undefined && value !== null && name !== '__proto__') this[name] = value;
      }
    } as Untyped;
    type.encode = (message) => encode(type, message);
    type.decode = ((bytes: Uint8Array) => decode(type, Reader.create(bytes))) as Untyped;
  }
}
