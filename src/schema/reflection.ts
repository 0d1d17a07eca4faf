// Small questions about protobufjs's reflection objects.
import protobuf from 'protobufjs';

/** The full name without protobufjs's leading dot. */
export function nameOf(object: protobuf.ReflectionObject): string {
  return object.fullName.slice(1);
}

/** The name that ts-proto gives a field or a oneof. It differs from protobufjs's for `line_2` and `FOO_BAR`. */
export function propertyName(protoName: string): string {
  if (!protoName.includes('_')) return protoName;
  const [first, ...rest] = (/[a-z]/.test(protoName) ? protoName : protoName.toLowerCase()).split('_');
  return first + rest.map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join('');
}

/** A resolved edition feature. protobufjs works these out for proto2 and proto3 too, but has no getter for them. */
export function featureOf(object: protobuf.ReflectionObject, feature: string): string {
  return featuresOf(object)[feature];
}

function featuresOf(object: protobuf.ReflectionObject): Record<string, string> {
  return (object as unknown as { _features: Record<string, string> })._features;
}

/** A message's own fields. Extensions travel as unknown fields. */
export function ownFields(type: protobuf.Type): protobuf.Field[] {
  return type.fieldsArray.filter((field) => !field.declaringField && !field.name.startsWith('.'));
}

/** Everything declared in a namespace, at any depth. */
export function* declarations(namespace: protobuf.NamespaceBase): Generator<protobuf.ReflectionObject> {
  for (const nested of namespace.nestedArray) {
    yield nested;
    if (nested instanceof protobuf.Namespace || nested instanceof protobuf.Type) yield* declarations(nested);
  }
}

export function messagesIn(root: protobuf.Root): protobuf.Type[] {
  return [...declarations(root)].filter((object) => object instanceof protobuf.Type);
}

/** Resolves a name as protoc does: in the scope, then in each scope around it. A leading dot means the root. */
export function resolveName<T>(name: string, scope: string, known: ReadonlyMap<string, T>): T | undefined {
  if (name.startsWith('.')) return known.get(name.slice(1));
  for (const parts = scope.split('.'); parts.length > 0; parts.pop()) {
    const found = known.get(`${parts.join('.')}.${name}`);
    if (found !== undefined) return found;
  }
  return known.get(name);
}

/** Whether a full name is one of Google's or tagwire's own, which come along with a user's schema. */
export function isBundled(name: string): boolean {
  return /^(google\.protobuf|tagwire\.v1)\./.test(name);
}

export function resolveRoot(root: protobuf.Root): protobuf.Root {
  root.resolveAll();
  // protobufjs takes a field for a group if its type has the last name of a group beside it, whatever its options say.
  for (const field of messagesIn(root).flatMap((type) => type.fieldsArray)) {
    const encoding = field.options?.features?.message_encoding;
    if (encoding !== undefined) featuresOf(field).message_encoding = encoding;
  }
  return root;
}

/** As `Root.fromJSON`, with the extensions last: protobufjs gives one whose target is still to come to any namesake. */
export function rootFromJson(json: protobuf.INamespace): protobuf.Root {
  const extensions: [path: string[], field: protobuf.Field][] = [];
  const withoutExtensions = (node: protobuf.INamespace, path: string[]): protobuf.INamespace => {
    const nested = Object.entries(node.nested ?? {}).flatMap(([name, child]) => {
      if (!('extend' in child && child.extend)) return [[name, withoutExtensions(child, [...path, name])]];
      extensions.push([path, protobuf.Field.fromJSON(name, child as protobuf.IField)]);
      return [];
    });
    return node.nested ? { ...node, nested: Object.fromEntries(nested) } : node;
  };
  const root = new protobuf.Root();
  root.addJSON(withoutExtensions(json, []).nested ?? {});
  for (const [path, field] of extensions) (root.lookup(path) as protobuf.Namespace).add(field);
  return resolveRoot(root);
}
