import protobuf from 'protobufjs';
import { resolveRoot } from './reflection.js';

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
