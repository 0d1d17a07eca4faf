// Finds what a name refers to. protobufjs searches down into nested types before it goes outward, which protoc never does.
import protobuf from 'protobufjs';
import { declarations, nameOf } from '../reflection.js';
import type { SourceFile } from './files.js';

type Accepts = (object: protobuf.ReflectionObject) => boolean;

export const isMessage: Accepts = (object) => object instanceof protobuf.Type;
export const isType: Accepts = (object) => isMessage(object) || object instanceof protobuf.Enum;

function childOf(scope: protobuf.ReflectionObject, name: string): protobuf.ReflectionObject | undefined {
  const { nested } = scope as protobuf.Namespace;
  return nested && Object.hasOwn(nested, name) ? nested[name] : undefined;
}

/**
 * Looks for the first word of a name in the scope, and then in each scope around it. The rest of the name must be inside
 * the first match. What `sees` refuses is passed over, as protoc passes over what the file does not import.
 */
export function lookUp(
  name: string,
  scope: protobuf.NamespaceBase,
  accepts: Accepts,
  sees: Accepts,
): protobuf.ReflectionObject | undefined {
  const [first, ...rest] = name.replace(/^\./, '').split('.');
  for (let at: protobuf.NamespaceBase | null = name.startsWith('.') ? scope.root : scope; at; at = at.parent) {
    let found = childOf(at, first);
    if (!found || !sees(found) || (rest.length === 0 ? !accepts(found) : found instanceof protobuf.Field)) continue;
    for (const word of rest) found &&= childOf(found, word);
    return found && sees(found) && accepts(found) ? found : undefined;
  }
  return undefined;
}

/** What a file can name: its own declarations, those of its imports, and what those import publicly. */
export function visibleFrom(file: SourceFile, withOptionImports: boolean): Accepts {
  const files = new Set<SourceFile>();
  for (const [{ kind }, imported] of file.imports) if (kind !== 'option' || withOptionImports) files.add(imported);
  for (const { imports } of files)
    for (const [{ kind }, imported] of imports) if (kind === 'public') files.add(imported);
  files.add(file);
  const names = new Set([...files].map(({ node }) => node.name));
  const packages = new Set<string>();
  for (const { node } of files) {
    for (const words = node.package.split('.'); words.length > 0; words.pop()) packages.add(words.join('.'));
  }
  // A package belongs to no one file.
  return (object) => (object.filename !== null && names.has(object.filename)) || packages.has(nameOf(object));
}

/**
 * Finds what protobufjs's `lookup` finds, for a name that is out of scope. `lookup` itself visits every type for each
 * name and leaves a note in each, so a few thousand such names would use up the heap.
 */
export class WideSearch {
  /** For a name and a scope: the scopes directly within it that have the name, at any depth. */
  readonly #routes = new Map<string, Map<object, Set<protobuf.NamespaceBase>>>();

  constructor(root: protobuf.Root) {
    for (const scope of declarations(root)) {
      const { nested, fields, oneofs, methods } = scope as protobuf.Type & protobuf.Service;
      for (const name of Object.keys({ ...nested, ...fields, ...oneofs, ...methods })) {
        const routes = this.#routes.get(name) ?? new Map();
        this.#routes.set(name, routes);
        for (let at = scope; at.parent; at = at.parent) {
          routes.set(at.parent, (routes.get(at.parent) ?? new Set()).add(at));
        }
      }
    }
  }

  find(name: string, scope: protobuf.NamespaceBase, accepts: Accepts): protobuf.ReflectionObject | undefined {
    const words = name.replace(/^\./, '').split('.');
    const start = name.startsWith('.') ? scope.root : scope;
    const found = [this.#below(start, words), lookUp(`.${words.join('.')}`, scope, accepts, () => true)];
    for (let at = start.parent; at; at = at.parent) found.push(this.#below(at, words));
    return found.find((object) => object && accepts(object));
  }

  #below(scope: protobuf.NamespaceBase, words: string[]): protobuf.ReflectionObject | undefined {
    const own = scope.get(words[0]);
    if (own && words.length === 1) return own;
    if (own) return own instanceof protobuf.Namespace ? this.#below(own, words.slice(1)) : undefined;
    for (const inner of this.#routes.get(words[0])?.get(scope) ?? []) {
      const found = this.#below(inner, words);
      if (found) return found;
    }
    return undefined;
  }
}
