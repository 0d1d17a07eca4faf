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
  return (object as unknown as { _features: Record<string, string> })._features[feature];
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
