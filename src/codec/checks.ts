// The checks and the advice that the compiled and the interpreted codec share.
import { suggest } from '../errors.js';
import { Fault, fail, locate } from './fault.js';
import { type FieldShape, type MessageShape, propertiesOf } from './shape.js';

/** Whether a value keeps its data in properties. A promise, date, map or array would go out as an empty message. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** The right form of the messages that are most often given as a Date or a number. */
const FORMS = new Map([
  [
    'google.protobuf.Timestamp',
    '{ seconds, nanos }, such as { seconds: Math.floor(ms / 1000), nanos: (ms % 1000) * 1e6 }',
  ],
  ['google.protobuf.Duration', '{ seconds, nanos }, such as { seconds: 1, nanos: 500_000_000 }'],
]);

export function messageForm({ name }: MessageShape): string {
  return FORMS.get(name) ?? 'an object with the fields of the message';
}

export function enumForm(closed: ReadonlySet<number>): string {
  return `one of the enum's numbers (${[...closed].join(', ')})`;
}

export function caseAdvice(members: FieldShape[]): string {
  return `expected { $case, value } with a $case of ${members.map(({ name }) => name).join(', ')}`;
}

export function oneofAdvice(member: string, oneof: string): string {
  return `give ${member} as ${oneof}: { $case: '${member}', value }`;
}

export function unknownKey(names: string[], key: string): string {
  return `there is no such field${suggest(key, names) || `; the fields are ${names.join(', ') || 'none'}`}`;
}

/** For a strict type: refuses what would otherwise be left out unseen. */
export function strictCheckOf(shape: MessageShape): (message: object) => void {
  const properties = propertiesOf(shape);
  return (message) => {
    const typeName: unknown = Object.getPrototypeOf(message)?.constructor?.typeName;
    if (typeof typeName === 'string' && typeName !== shape.name) fail(`expected a ${shape.name}, got a ${typeName}`);
    for (const key in message) {
      if (properties.has(key)) continue;
      const oneof = shape.fields.find(({ name }) => name === key)?.oneof;
      const reason = oneof === undefined ? unknownKey([...properties.keys()], key) : oneofAdvice(key, oneof);
      throw locate(new Fault(reason), key, undefined, -1);
    }
  };
}

/** Whether null is a value of the field's type. Anywhere else it means absent. */
export function holdsNull({ type }: FieldShape): boolean {
  return typeof type !== 'string' && type.name === 'google.protobuf.Value';
}
