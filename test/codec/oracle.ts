// protobufjs as a second opinion: payloads to try, and what its decoder makes of them in tagwire's shape.
import fc from 'fast-check';
import protobuf from 'protobufjs';
import { toHex, varint } from './support.js';

// protobufjs files a 64-bit map key of 0 under one name when it is sent and under another when it is left out.
// To protoc they are the same key.
const { longToHash } = protobuf.util;
protobuf.util.longToHash = (value) => (value.isZero() ? '0' : longToHash(value));

/** protobufjs's own reading of a schema. Required fields are left for `valueFrom` to check. */
export function loadOracle(path) {
  const root = new protobuf.Root().loadSync(path, { keepCase: true }).resolveAll();
  const visit = (namespace) => {
    for (const field of namespace.fieldsArray ?? []) {
      if (field.required) Object.defineProperties(field, { required: { value: false }, needed: { value: true } });
    }
    namespace.nestedArray?.forEach(visit);
  };
  visit(root);
  // In a message with no fields protobufjs refuses an unknown group, which protoc accepts. A field avoids that path.
  root.lookupType('Empty').add(new protobuf.Field('unused', 400_000_000, 'int32'));
  root.resolveAll();
  return root;
}

export function oracleDecode(type, bytes) {
  const reader = protobuf.Reader.create(bytes);
  reader.discardUnknown = false;
  // protobufjs passes over an unknown varint of any length. protoc refuses one of more than ten bytes.
  reader.skip = (size) => {
    const start = reader.pos;
    protobuf.Reader.prototype.skip.call(reader, size);
    if (size === undefined && reader.pos - start > 10) throw new Error('the varint is too long');
    return reader;
  };
  // protobufjs lets bits past the 64th make a bool true. protoc drops them.
  reader.bool = () => !reader.uint64().isZero();
  return type.decode(reader);
}

const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
const isLong = (type) => type.endsWith('64');

function keyFrom(type, key) {
  if (isLong(type)) return BigInt(protobuf.util.longFromKey(key, /^(u|f)/.test(type)).toString());
  return type === 'string' ? key : JSON.parse(key);
}

/** The oracle's message in the shape that tagwire promises. Unknown fields are added to `unknown`, in order. */
export function valueFrom(type, message, classOf, unknown = []) {
  const one = ({ resolvedType, type: scalar }, value) => {
    if (resolvedType instanceof protobuf.Type) return valueFrom(resolvedType, value, classOf, unknown);
    if (scalar === 'bytes') return Uint8Array.from(value);
    return isLong(scalar) ? BigInt(value.toString()) : value;
  };
  const plain = /^\.google\.protobuf\.(\w*Value|Struct|FieldMask)$/.test(type.fullName);
  const result = plain ? {} : Object.create(classOf(type.fullName).prototype);
  for (const field of type.fieldsArray.filter(({ name }) => name !== 'unused')) {
    const value = message[field.name];
    const name = camel(field.name);
    const sent = Object.hasOwn(message, field.name);
    // protobufjs checks required fields after each part of a message. protoc checks once all parts are merged,
    // and so does tagwire.
    if (field.needed && !sent) throw new Error('a required field is missing');
    if (field.map) {
      const entries = Object.entries(value).map(([key, item]) => [keyFrom(field.keyType, key), item]);
      entries.sort(([a], [b]) => (a < b ? -1 : 1));
      result[name] = new Map(entries.map(([key, item]) => [key, one(field, item)]));
    } else if (field.repeated) result[name] = value.map((item) => one(field, item));
    else if (field.partOf && !field.options?.proto3_optional) {
      result[field.partOf.name] = sent ? { $case: name, value: one(field, value) } : result[field.partOf.name];
    } else {
      const implicit = !field.hasPresence && !(field.resolvedType instanceof protobuf.Type);
      result[name] = sent || implicit ? one(field, value) : undefined;
    }
  }
  if (!plain) {
    unknown.push(toHex(Buffer.concat(message.$unknowns ?? [])));
    return result;
  }
  if (type.name === 'Struct') return Object.fromEntries(result.fields);
  if (type.name === 'Value') return result.kind?.$case === 'nullValue' ? null : result.kind?.value;
  return Object.values(result)[0];
}

const NUMBERS = [
  0n,
  1n,
  2n,
  3n,
  127n,
  128n,
  300n,
  -1n,
  2n ** 31n,
  2n ** 32n,
  2n ** 32n + 2n,
  2n ** 53n + 1n,
  2n ** 63n,
];
const TEXTS = [
  '',
  'a',
  'b',
  '7',
  '__proto__',
  'constructor',
  '\uFEFFé',
  '枯淡 🧟',
  '\uFFFD',
  'x'.repeat(48),
  'y'.repeat(130),
];
const FLOATS = [0, -0, 0.1, -2.5, Number.NaN, Number.POSITIVE_INFINITY, 3.4028234663852886e38, 5e-324];

/** Payloads for a type: fields in order or not, repeated, split and unknown. A tape of choices makes them shrinkable. */
export function payloads(type) {
  return fc.array(fc.nat(0xffffff), { minLength: 4, maxLength: 80, size: 'max' }).map((tape) => {
    let at = 0;
    const below = (limit) => (tape[at++] ?? 0) % limit;
    const inOrder = below(2) === 0;
    const pick = (list) => list[below(list.length)];
    const noise = (size) =>
      Array.from({ length: size }, (_, index) => ((tape[at] ?? 0) * (index + 1) * 2654435761) >>> 24);
    const withLength = (bytes) => [...varint(bytes.length), ...bytes];
    const several = (most, make) => Array.from({ length: below(most + 1) }, make).flat();
    const tag = (number, wireType) => varint(number * 8 + wireType);

    const scalar = (name, wireType = protobuf.types.basic[name]) => {
      if (wireType === 0) return varint(below(4) ? pick(NUMBERS) : Buffer.from(noise(8)).readBigUInt64LE());
      if (name === 'string') return withLength([...Buffer.from(pick(TEXTS))]);
      if (wireType === 2) return withLength(noise(pick([0, 1, 3, 70])));
      if (below(2)) return noise(wireType === 1 ? 8 : 4);
      return [...new Uint8Array((wireType === 1 ? Float64Array : Float32Array).of(pick(FLOATS)).buffer)];
    };
    const scalarOf = (field) => (field.resolvedType ? 'int32' : field.type);
    const tagged = (field, number, depth) => {
      if (!(field.resolvedType instanceof protobuf.Type)) {
        return [...tag(number, protobuf.types.basic[scalarOf(field)]), ...scalar(scalarOf(field))];
      }
      const body = message(field.resolvedType, depth + 1);
      return field.delimited && !field.map
        ? [...tag(number, 3), ...body, ...tag(number, 4)]
        : [...tag(number, 2), ...withLength(body)];
    };
    const stray = (number) => {
      const wireType = pick([0, 1, 2, 3, 5]);
      const value = wireType === 3 ? [...several(2, () => stray(9)), ...tag(number, 4)] : scalar('bytes', wireType);
      return [...tag(number, wireType), ...value];
    };
    const occurrence = (field, depth) => {
      if (field.map) {
        const parts = [() => tagged({ type: field.keyType }, 1), () => tagged(field, 2, depth), () => stray(3)];
        const entry = below(4) ? [...parts[0](), ...parts[1]()] : several(4, () => pick(parts)());
        return [...tag(field.id, 2), ...withLength(entry)];
      }
      const packable = !(field.resolvedType instanceof protobuf.Type) && scalarOf(field) in protobuf.types.packed;
      if (!field.repeated || !packable || below(2)) return tagged(field, field.id, depth);
      return [...tag(field.id, 2), ...withLength(several(4, () => scalar(scalarOf(field))))];
    };
    const message = ({ fieldsArray: fields }, depth) => {
      const needed = fields.filter((field) => field.needed && below(8) < 7);
      let field = pick(fields);
      const rest = several(depth > 5 ? 0 : 5, () => {
        if (field === undefined || below(12) === 11) {
          const id = below(4) || !field ? pick([999, 70000]) : field.id;
          return { id, bytes: stray(id) };
        }
        if (below(2)) field = below(2) ? pick(fields) : pick(field.partOf?.fieldsArray ?? fields);
        return { id: field.id, bytes: occurrence(field, depth) };
      });
      const parts = [...needed.map((field) => ({ id: field.id, bytes: occurrence(field, depth) })), ...rest];
      return (inOrder ? parts.toSorted((a, b) => a.id - b.id) : parts).flatMap(({ bytes }) => bytes);
    };
    return Buffer.from(message(type, 0));
  });
}

/** The same payloads with a few bytes changed, added or removed, or cut short. */
export function damaged(type) {
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 0x7f, 0x80, 0xff));
  const edits = fc.array(fc.tuple(fc.nat(4), fc.nat(9999), byte), { minLength: 1, maxLength: 3 });
  return fc.tuple(payloads(type), edits).map(([payload, edits]) => {
    const bytes = [...payload];
    for (const [kind, place, value] of edits) {
      const at = place % (bytes.length + 1);
      if (kind === 0) bytes[at] ^= 1 << (value & 7);
      else if (kind === 1) bytes[at] = value;
      else if (kind === 2) bytes.splice(at, 0, value);
      else bytes.splice(at, kind === 3 ? 1 : bytes.length);
    }
    return Buffer.from(bytes);
  });
}
