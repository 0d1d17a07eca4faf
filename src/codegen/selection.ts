// Decides which declarations generated code exports, and which its stored schema must hold.
import protobuf from 'protobufjs';
import { PLAIN_TYPES } from '../schema/plain-types.js';
import { declarations, nameOf, ownFields } from '../schema/reflection.js';

export type Declaration = protobuf.Type | protobuf.Enum;

export interface Selection {
  /** What gets a TypeScript name, in order of full name. */
  readonly exported: Declaration[];
  /** What the codec and the JSON forms need, in order of full name. */
  readonly stored: Declaration[];
  /** The extensions of what is stored. */
  readonly extensions: protobuf.Field[];
}

/** The type of a message field, unless it appears as a plain value such as a string or a JSON object. */
export function namedType({ resolvedType }: protobuf.Field): Declaration | undefined {
  return resolvedType && !PLAIN_TYPES.has(nameOf(resolvedType)) ? resolvedType : undefined;
}

export function byName(a: protobuf.ReflectionObject, b: protobuf.ReflectionObject): number {
  return a.fullName < b.fullName ? -1 : 1;
}

/**
 * Takes every declaration of the user's, and those of Google's and tagwire's that are used or named in `bound`. A copy
 * of control.proto would otherwise take names such as `Status` from the user. `isSelf` is for tagwire's own build.
 */
export function select(
  root: protobuf.Root,
  bound: ReadonlySet<string>,
  { isSelf, prune }: { isSelf: boolean; prune: boolean },
): Selection {
  const pruned = prune ? usedByOptions(root, bound) : new Set();
  const all = [...declarations(root)].filter(isDeclaration).filter((object) => !pruned.has(object));
  const fieldsOf = (type: protobuf.Type): protobuf.Field[] =>
    type.fieldsArray.filter(({ declaringField }) => !(prune && declaringField && isOption(declaringField)));
  // Google's per-language features are in the package `pb`, a name that users choose too.
  const isGoogles = (object: Declaration): boolean =>
    nameOf(object).startsWith('google.protobuf.') ||
    (nameOf(object).startsWith('pb.') && /google[\\/]protobuf[\\/]/.test(object.filename ?? ''));
  const isTagwires = (object: Declaration): boolean => !isSelf && nameOf(object).startsWith('tagwire.v1.');
  const own = all.filter((object) => !(isGoogles(object) || isTagwires(object)) || bound.has(nameOf(object)));
  const exported = reach(own, (type) => ownFields(type).map(namedType));
  // An Any may hold any well-known type that was imported, and its JSON form needs that type's fields.
  const packable = all.filter(
    (object) => !/(descriptor|features|options)\.proto$/.test(object.filename ?? '') && !isTagwires(object),
  );
  const stored = reach(own, (type) => [
    ...fieldsOf(type).flatMap((field) => [field.resolvedType, field.declaringField?.parent]),
    ...(nameOf(type) === 'google.protobuf.Any' ? packable : []),
  ]);
  const extensions = stored.flatMap((type) =>
    type instanceof protobuf.Type ? fieldsOf(type).flatMap((field) => field.declaringField ?? []) : [],
  );
  return { exported, stored, extensions };
}

function isDeclaration(object: unknown): object is Declaration {
  return object instanceof protobuf.Type || object instanceof protobuf.Enum;
}

function isOption({ extend }: protobuf.Field): boolean {
  return /^\.google\.protobuf\.\w+Options$/.test(extend ?? '');
}

/**
 * The types of custom options, with what they use and declare, but for those that an id, a reply, an rpc or another
 * extension names. Whatever a remaining type uses comes back through `reach`.
 */
function usedByOptions(root: protobuf.Root, bound: ReadonlySet<string>): Set<unknown> {
  const everything = [...declarations(root)];
  const extensions = everything.filter((object) => object instanceof protobuf.Field);
  const used = new Set<unknown>(extensions.filter(isOption).map((field) => field.resolvedType));
  for (const type of used) {
    if (!(type instanceof protobuf.Type)) continue;
    for (const other of [...type.fieldsArray.map((field) => field.resolvedType), ...type.nestedArray]) used.add(other);
  }
  for (const object of everything) {
    if (bound.has(nameOf(object))) used.delete(object);
    if (object instanceof protobuf.Field && !isOption(object) && !used.has(object.extensionField?.parent)) {
      used.delete(object.resolvedType);
    }
    for (const method of object instanceof protobuf.Service ? object.methodsArray : []) {
      used.delete(method.resolvedRequestType);
      used.delete(method.resolvedResponseType);
    }
  }
  return used;
}

function reach(start: Declaration[], next: (type: protobuf.Type) => unknown[]): Declaration[] {
  const found = new Set(start);
  for (const object of found) {
    for (const other of [object.parent, ...(object instanceof protobuf.Type ? next(object) : [])]) {
      if (isDeclaration(other)) found.add(other);
    }
  }
  return [...found].sort(byName);
}
