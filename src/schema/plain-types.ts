// The well-known types that appear as plain values inside other messages, as ts-proto declares them.
import { isRecord } from '../codec/checks.js';
import { expected } from '../codec/fault.js';
import type { MessageShape } from '../codec/shape.js';

type Plain = NonNullable<MessageShape['plain']>;

/** A message that stands for its only field. */
function only(name: string): Plain {
  return {
    wrap: (value) => ({ [name]: value ?? expected('a value', value) }),
    unwrap: (message) => message[name],
  };
}

function kindOf(value: unknown): string {
  if (typeof value === 'number') return 'numberValue';
  if (typeof value === 'string') return 'stringValue';
  if (typeof value === 'boolean') return 'boolValue';
  if (Array.isArray(value)) return 'listValue';
  return isRecord(value) ? 'structValue' : expected('a JSON value', value);
}

const jsonValue: Plain = {
  wrap(value) {
    if (value === undefined) return { kind: undefined };
    return { kind: value === null ? { $case: 'nullValue', value: 0 } : { $case: kindOf(value), value } };
  },
  unwrap(message) {
    const kind = message.kind as { $case: string; value: unknown } | undefined;
    return kind?.$case === 'nullValue' ? null : kind?.value;
  },
};

const WRAPPED = ['Double', 'Float', 'Int64', 'UInt64', 'Int32', 'UInt32', 'Bool', 'String', 'Bytes'];

export const PLAIN_TYPES: ReadonlyMap<string, Plain> = new Map([
  ...WRAPPED.map((name): [string, Plain] => [`google.protobuf.${name}Value`, only('value')]),
  ['google.protobuf.FieldMask', only('paths')],
  ['google.protobuf.ListValue', only('values')],
  ['google.protobuf.Struct', only('fields')],
  ['google.protobuf.Value', jsonValue],
]);
