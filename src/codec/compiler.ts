// The part that the three compilers share. Text from a schema enters source only through `quote`.
import { type MessageShape, propertiesOf } from './shape.js';

export const quote: (text: string) => string = JSON.stringify;

/** The source that reads a property of `object`, without finding `Object.prototype`'s for a field named `toString`. */
export function get(object: string, name: string): string {
  const access = `${object}[${quote(name)}]`;
  return name in Object.prototype ? `(Object.hasOwn(${object}, ${quote(name)}) ? ${access} : undefined)` : access;
}

/** What the source of one function can refer to. */
export interface Scope {
  /** Names a value. */
  constant(value: unknown): string;
  /** Names the function that the same compiler makes for another shape, or for this one. */
  sibling(shape: MessageShape): string;
}

/** Makes a compiler that builds each shape's function once. Functions are linked afterwards, so types may recurse. */
export function createCompiler<F>(
  runtime: Record<string, unknown>,
  emit: (shape: MessageShape, scope: Scope) => string,
): (shape: MessageShape) => F {
  const compiled = new WeakMap<MessageShape, F>();
  return function compile(shape: MessageShape): F {
    const known = compiled.get(shape);
    if (known !== undefined) return known;
    const constants: unknown[] = [];
    const siblings: MessageShape[] = [];
    const name = <T>(prefix: string, list: T[], item: T): string =>
      prefix + (list.includes(item) ? list.indexOf(item) : list.push(item) - 1);
    const source = emit(shape, {
      constant: (value) => name('k', constants, value),
      sibling: (other) => name('s', siblings, other),
    });
    const links = siblings.map((_, index) => `s${index}`);
    const [result, link] = new Function(
      'runtime',
      'constants',
      `'use strict';
      const { ${Object.keys(runtime)} } = runtime, [${constants.map((_, index) => `k${index}`)}] = constants;
      var [${links}] = [];
      return [${source}, (functions) => { [${links}] = functions; }];`,
    )(runtime, constants);
    compiled.set(shape, result);
    link(siblings.map(compile));
    return result;
  };
}

const builders = new WeakMap<MessageShape, unknown>();

/** A constructor that takes every property by position, so that all instances of a type share one layout in V8. */
export function builderOf(shape: MessageShape): unknown {
  let builder = builders.get(shape);
  if (builder === undefined) {
    const names = [...propertiesOf(shape).keys()];
    const stores = names.map((name, index) => `this[${quote(name)}] = a${index};`);
    const made = new Function(...names.map((_, index) => `a${index}`), stores.join('\n'));
    made.prototype = shape.prototype;
    builder = made;
    builders.set(shape, builder);
  }
  return builder;
}
