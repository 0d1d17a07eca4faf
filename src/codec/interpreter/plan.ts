import { strictCheckOf } from '../checks.js';
import { fail } from '../fault.js';
import { elementBytesOf, fixedBytesOf, weightOf } from '../memory.js';
import { NO_BYTES } from '../read.js';
import { type FieldShape, type MessageShape, propertiesOf, type Scalar } from '../shape.js';

export type Properties = Record<string | symbol, unknown>;
export type Chosen = { $case: string; value: unknown } | undefined;

function makePlan(shape: MessageShape) {
  const inOrder = shape.fields.toSorted((a, b) => a.number - b.number);
  const collections = shape.fields.filter(({ rule }) => rule === 'repeated' || rule === 'map');
  return {
    properties: propertiesOf(shape),
    inOrder,
    byNumber: new Map(inOrder.map((field) => [field.number, field])),
    required: inOrder.filter(({ rule }) => rule === 'required'),
    collections: collections.map((field) => ({ name: field.name, ...elementBytesOf(field) })),
    fixedBytes: fixedBytesOf(shape),
    weight: weightOf(shape),
    checkStrict: shape.strict ? strictCheckOf(shape) : undefined,
  };
}

/** What is worked out once for a shape. */
export type ShapePlan = ReturnType<typeof makePlan>;

const plans = new WeakMap<MessageShape, ShapePlan>();

export function planOf(shape: MessageShape): ShapePlan {
  if (!plans.has(shape)) plans.set(shape, makePlan(shape));
  return plans.get(shape) as ShapePlan;
}

/** Reads a property, without finding `Object.prototype`'s for a field named `toString`. */
export function get(object: Properties, name: string): unknown {
  return name in Object.prototype && !Object.hasOwn(object, name) ? undefined : object[name];
}

/** Catches `user_id` given in place of `userId`, which would be left out unseen. */
export function checkMisnomer(object: Properties, { name, misnomer }: FieldShape): void {
  if (misnomer !== undefined && get(object, name) === undefined && get(object, misnomer) !== undefined) {
    fail(`give ${misnomer} as ${name}`);
  }
}

export function zeroOf(type: Scalar): unknown {
  if (type.endsWith('64')) return 0n;
  return type === 'string' ? '' : type === 'bytes' ? NO_BYTES : type === 'bool' ? false : 0;
}

/** What a property holds when its field was not sent. */
export function absent({ rule, type }: FieldShape): unknown {
  if (rule === 'repeated') return [];
  if (rule === 'map') return new Map();
  if (rule === 'record') return {};
  return rule === 'implicit' && typeof type === 'string' ? zeroOf(type) : undefined;
}
