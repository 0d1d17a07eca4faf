// ProtoJSON. protobufjs does the conversion, to and from wire bytes; this file adds what it lacks:
// a field path and a suggestion on errors, required fields, exact 64-bit numbers, short floats and negative zero.
import protobuf from 'protobufjs';
import protojson from 'protobufjs/ext/protojson.js';
import { isRecord, unknownKey } from '../codec/checks.js';
import { encodeError, expected, Fault, fail, locate, MAX_DEPTH, tooDeep } from '../codec/fault.js';
import { suggest, toError } from '../errors.js';
import { exactInteger } from './json-text.js';
import type { JsonValue } from './message-type.js';
import { PLAIN_TYPES } from './plain-types.js';
import { messagesIn, nameOf, ownFields, propertyName } from './reflection.js';
import { declaredDefault } from './shapes.js';

/** The right form of the values that are most often given in another. */
const FORMS = {
  bytes: 'base64 in a string, such as "aGVsbG8=" for the text hello',
  Timestamp: 'a string such as "2024-01-31T12:00:00.5Z", as toISOString gives',
  Duration: 'seconds in a string, such as "1.5s"',
  FieldMask: 'paths in a string, such as "user.displayName,photo"',
};

/** protojson takes -0 for a default and drops it. A field that seems to have presence keeps it. */
export function keepNegativeZero(root: protobuf.Root): void {
  for (const field of messagesIn(root).flatMap(ownFields)) {
    const isFloat = field.type === 'double' || field.type === 'float';
    if (isFloat && !field.repeated && !field.map) Object.defineProperty(field, 'hasPresence', { value: true });
  }
}

export function bytesToJson(type: protobuf.Type, bytes: Uint8Array): JsonValue {
  try {
    return tidy(type, protojson.toJson(type, type.decode(bytes)));
  } catch (thrown) {
    throw encodeError(new Fault(`it has no JSON form: ${toError(thrown).message}`), nameOf(type));
  }
}

export function jsonToBytes(type: protobuf.Type, json: unknown): Uint8Array {
  try {
    return type.encode(protojson.fromJson(type, checked(type, json, 0))).finish();
  } catch (thrown) {
    throw encodeError(thrown instanceof Fault ? thrown : explain(type, json, thrown), nameOf(type));
  }
}

/** Whether a type's JSON is something other than an object of its fields. */
function hasOwnForm(type: protobuf.Type): boolean {
  return PLAIN_TYPES.has(nameOf(type)) || /^google\.protobuf\.(Any|Duration|Timestamp)$/.test(nameOf(type));
}

interface JsonView {
  readonly byKey: Map<string, protobuf.Field>;
  readonly required: protobuf.Field[];
  /** What to put in for fields that protobufjs would get wrong if they were left out. */
  readonly fillers: [string, unknown][];
  /** The fields whose printed values `tidy` must visit. */
  readonly untidy: protobuf.Field[];
  readonly ownForm: boolean;
}

const views = new WeakMap<protobuf.Type, JsonView>();

function viewOf(type: protobuf.Type): JsonView {
  let view = views.get(type);
  if (view === undefined) {
    const fields = ownFields(type);
    const keyed = (key: (field: protobuf.Field) => string): [string, protobuf.Field][] =>
      fields.map((field) => [key(field), field]);
    view = {
      byKey: new Map([
        ...keyed((field) => propertyName(field.name)),
        ...keyed((field) => field.protoName ?? field.name),
        ...keyed(jsonName),
      ]),
      required: fields.filter((field) => field.required && declaredDefault(field) === undefined),
      fillers: fields.flatMap((field) => (filler(field) === undefined ? [] : [[jsonName(field), filler(field)]])),
      untidy: fields.filter((field) => field.type === 'float' || field.resolvedType instanceof protobuf.Type),
      ownForm: hasOwnForm(type),
    };
    views.set(type, view);
  }
  return view;
}

/** A required field's declared default; or an empty list, lest protobufjs find `Object.prototype.constructor`. */
function filler(field: protobuf.Field): unknown {
  if (field.repeated) return field.name in Object.prototype ? [] : undefined;
  const value = field.required ? declaredDefault(field) : undefined;
  if (value instanceof Uint8Array) return protobuf.util.base64.encode(value, 0, value.length);
  return typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value)) ? String(value) : value;
}

function jsonName(field: protobuf.Field): string {
  return field.jsonName ?? field.name;
}

/** Applies `change` to a field's value, or to each of its elements or map values. */
function eachValue(field: protobuf.Field, value: unknown, change: (item: unknown) => unknown): unknown {
  const at = (item: unknown, index?: number | string): unknown => {
    try {
      return change(item);
    } catch (thrown) {
      throw locate(thrown, jsonName(field), index, -1);
    }
  };
  if (field.repeated) return Array.isArray(value) ? value.map(at) : withoutBigints(value, 0);
  if (!field.map) return at(value);
  if (!isRecord(value)) return withoutBigints(value, 0);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, at(item, key)]));
}

/** Prints a float with the fewest digits that read back as the same float: 0.1, not 0.10000000149011612. */
export function shortFloat(value: unknown): unknown {
  for (let digits = 1; typeof value === 'number' && value !== 0 && digits < 10; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value && Math.abs(short) <= 3.4028234663852886e38) return short;
  }
  return value;
}

function tidy(type: protobuf.Type, json: unknown): JsonValue {
  const { ownForm, untidy } = viewOf(type);
  if (ownForm) return (nameOf(type) === 'google.protobuf.FloatValue' ? shortFloat(json) : json) as JsonValue;
  const object = json as Record<string, unknown>;
  for (const field of untidy) {
    const { resolvedType } = field;
    const key = jsonName(field);
    if (!Object.hasOwn(object, key)) continue;
    object[key] = eachValue(field, object[key], (item) =>
      resolvedType instanceof protobuf.Type ? tidy(resolvedType, item) : shortFloat(item),
    );
  }
  return json as JsonValue;
}

/** Returns the JSON under ProtoJSON's own key names, after the checks that protojson does not make. */
function checked(type: protobuf.Type, json: unknown, depth: number): unknown {
  const { byKey, required, fillers, ownForm } = viewOf(type);
  if (depth > MAX_DEPTH) tooDeep();
  if (ownForm) return checkedOwnForm(type, json, depth);
  if (!isRecord(json)) fail('expected a JSON object');
  const result: Record<string, unknown> = Object.create(null);
  for (const [key, value] of Object.entries(json)) {
    const field = byKey.get(key);
    if (field === undefined) {
      // A name in brackets is an extension, which protojson looks up itself.
      if (!key.startsWith('['))
        throw locate(new Fault(unknownKey(ownFields(type).map(jsonName), key)), key, undefined, -1);
      const extension = type.fields[`.${key.slice(1, -1)}`];
      result[key] = extension ? eachValue(extension, value, (item) => checkedValue(extension, item, depth)) : value;
    } else if (jsonName(field) in result) {
      throw locate(new Fault('the field is given twice'), key, undefined, -1);
    } else if (value !== undefined) {
      result[jsonName(field)] = eachValue(field, value, (item) => checkedValue(field, item, depth));
    }
  }
  for (const [key, value] of fillers) result[key] ??= value;
  const missing = required.find((field) => (result[jsonName(field)] ?? null) === null);
  if (missing) throw locate(new Fault('a required field is missing'), jsonName(missing), undefined, -1);
  return result;
}

function checkedOwnForm(type: protobuf.Type, json: unknown, depth: number): unknown {
  if (type.name === 'Any') return checkedAny(type, json, depth);
  if (type.name in FORMS && typeof json !== 'string') expected(FORMS[type.name as keyof typeof FORMS], json);
  return type.fields.value ? checkedValue(type.fields.value, json, depth) : withoutBigints(json, depth);
}

function checkedAny(any: protobuf.Type, json: unknown, depth: number): unknown {
  if (!isRecord(json) || Object.keys(json).length === 0) return withoutBigints(json, depth);
  const { '@type': url, ...body } = json;
  if (typeof url !== 'string' || !url.includes('/'))
    fail('an Any needs an "@type" such as "type.googleapis.com/pkg.Name"');
  const name = url.slice(url.lastIndexOf('/') + 1);
  const type = any.root.lookup(`.${name}`);
  if (!(type instanceof protobuf.Type)) fail(`the schema has no message named ${JSON.stringify(name)}`);
  if (!hasOwnForm(type)) return { '@type': url, ...(checked(type, body, depth + 1) as object) };
  if (Object.keys(body).join() !== 'value') fail(`an Any that holds a ${name} has only the keys "@type" and "value"`);
  return { '@type': url, value: checked(type, body.value, depth + 1) };
}

/** `parseJson` gives a bigint for a large whole number, which is a double anywhere but in a 64-bit field. */
function withoutBigints(json: unknown, depth: number): unknown {
  if (typeof json !== 'object' || json === null) return typeof json === 'bigint' ? Number(json) : json;
  if (depth > MAX_DEPTH) tooDeep();
  if (Array.isArray(json)) return json.map((item) => withoutBigints(item, depth + 1));
  if (!isRecord(json)) expected('a JSON value', json);
  const entries = Object.entries(json).filter(([, item]) => item !== undefined);
  return Object.fromEntries(entries.map(([key, item]) => [key, withoutBigints(item, depth + 1)]));
}

function checkedValue(field: protobuf.Field, value: unknown, depth: number): unknown {
  const { resolvedType } = field;
  if (value === null) return value;
  if (resolvedType instanceof protobuf.Type) return checked(resolvedType, value, depth + 1);
  if (resolvedType && typeof value === 'string' && !Object.hasOwn(resolvedType.values, value)) {
    const renamed = Object.values(resolvedType.valuesOptions ?? {}).map((own) => own['(pb.enumvalue.json).string']);
    if (!renamed.includes(value)) fail(unknownEnumValue(resolvedType, value));
  }
  if (field.bytes && typeof value !== 'string') expected(FORMS.bytes, value);
  if (field.long && typeof value !== 'object') return exact(value);
  // The largest float is usually printed as 3.4028235e38, a little more than itself, which protojson refuses.
  if (field.type === 'float' && typeof value === 'number' && Number.isFinite(Math.fround(value))) {
    return Math.fround(value);
  }
  return withoutBigints(value, depth);
}

export function unknownEnumValue(type: protobuf.Enum, value: string): string {
  const names = Object.keys(type.values);
  const hint = suggest(value, names) || `; use one of ${names.join(', ')}`;
  return `${JSON.stringify(value.slice(0, 100))} is not a value of ${nameOf(type)}${hint}`;
}

function exact(value: unknown): unknown {
  if (Math.abs(Number(value)) > 2 ** 64) fail('the number is out of range for 64 bits');
  if (typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER) {
    fail(`${value} is past 2^53, so parsing the JSON may have rounded it; put the number in quotes`);
  }
  const whole = typeof value === 'string' ? exactInteger(value) : value;
  return typeof whole === 'bigint' ? String(whole) : value;
}

/** Gives protojson's complaint a path, by finding the first field that it refuses on its own. */
function explain(type: protobuf.Type, json: unknown, thrown: unknown): unknown {
  const { byKey, ownForm } = viewOf(type);
  const accepts = (owner: protobuf.Type, part: unknown): void =>
    void protojson.fromJson(owner, checked(owner, part, 0));
  for (const [key, value] of !ownForm && isRecord(json) ? Object.entries(json) : []) {
    const field = byKey.get(key);
    if (field === undefined || value === undefined) continue;
    const { resolvedType } = field;
    try {
      const usable = eachValue(field, value, (item) => {
        try {
          if (resolvedType instanceof protobuf.Type && item !== null) accepts(resolvedType, item);
          return checkedValue(field, item, 0);
        } catch (inner) {
          throw explain(resolvedType as protobuf.Type, item, inner);
        }
      });
      protojson.fromJson(type, { [jsonName(field)]: usable });
    } catch (inner) {
      return inner instanceof Fault ? inner : locate(complaint(inner), key, undefined, -1);
    }
  }
  return complaint(thrown);
}

function complaint(thrown: unknown): Fault {
  const reason = toError(thrown)
    .message.replace(/^\.?[\w.]+: /, '')
    .slice(0, 300);
  if (reason === 'invalid encoding') return new Fault(`expected ${FORMS.bytes}`);
  if (reason.startsWith('invalid timestamp')) return new Fault(`${reason}; expected ${FORMS.Timestamp}`);
  if (reason.startsWith('invalid duration')) return new Fault(`${reason}; expected ${FORMS.Duration}`);
  return new Fault(reason.startsWith('multiple values for oneof') ? `${reason}; keep only one of its members` : reason);
}
