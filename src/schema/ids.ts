// Works out each message's ids and reply type, from the schema's options and from the caller's tables.
import protobuf from 'protobufjs';
import { checkKeys, suggest, TagwireError } from '../errors.js';
import { checkId, type Direction, type Ids } from './message-type.js';
import { declarations, messagesIn, nameOf, ownFields, propertyName, resolveName } from './reflection.js';
import { declaredDefault } from './shapes.js';

/** Where ids and reply types come from, for a schema that does not use tagwire's options. */
export interface IdOptions {
  /** Message name to id, or to an id for each direction. It wins over every other source. */
  ids?: Record<string, number | { toServer?: number; toClient?: number }>;
  /** The schema's own integer or enum message option, or one for each direction. */
  idOption?: string | { toServer?: string; toClient?: string };
  /** The field whose declared default is the id. */
  idField?: string;
  /** Message name to the name of the message that answers it. */
  replies?: Record<string, string>;
}

/** Ids and reply types, by full message name. */
export interface Bindings {
  readonly ids: Map<string, Ids>;
  readonly replies: Map<string, string>;
}

export const DIRECTIONS: readonly Direction[] = ['toServer', 'toClient'];

/** Finds a declaration by its full name, or by an ending of it that only one has. */
export function findByName<T>(name: string, known: ReadonlyMap<string, T>, what: string): T {
  const wanted = name.replace(/^\./, '');
  const names = [...known.keys()];
  const endings = name.startsWith('.') ? [] : names.filter((full) => full.endsWith(`.${wanted}`));
  // `Status` or `Duration` means the user's own message, not a bundled one that came along.
  const own = endings.filter((full) => !/^(google\.protobuf|tagwire\.v1)\./.test(full));
  const matches = known.has(wanted) ? [wanted] : own.length > 0 ? own : endings;
  if (matches.length === 1) return known.get(matches[0]) as T;
  if (matches.length > 1) {
    throw new TagwireError(
      'bad_schema',
      `${JSON.stringify(name)} could be ${matches.join(' or ')}; give the full name`,
    );
  }
  const hint = suggest(wanted, [...names, ...names.map((full) => full.slice(full.lastIndexOf('.') + 1))]);
  throw new TagwireError('bad_schema', `the schema has no ${what} named ${JSON.stringify(name)}${hint}`);
}

export function bind(root: protobuf.Root, options: IdOptions): Bindings {
  const messages = new Map(messagesIn(root).map((type) => [nameOf(type), type]));
  const extensions = new Map(
    [...declarations(root)].flatMap((field) =>
      field instanceof protobuf.Field && field.extend?.endsWith('MessageOptions') ? [[nameOf(field), field]] : [],
    ),
  );
  const optionOf = (type: protobuf.Type, option: protobuf.Field | undefined): unknown => {
    const entry = Object.entries(type.options ?? {}).find(
      ([key]) => /^\(.*\)$/.test(key) && resolveName(key.slice(1, -1), nameOf(type), extensions) === option,
    );
    if (option === undefined || entry === undefined) return undefined;
    const { resolvedType } = option;
    const isName = resolvedType instanceof protobuf.Enum && typeof entry[1] === 'string';
    return isName ? (resolvedType.values[entry[1]] ?? entry[1]) : entry[1];
  };

  const { idOption, idField } = options;
  if (typeof idOption === 'object') checkKeys(idOption, DIRECTIONS, 'idOption');
  const [toServer, toClient] = DIRECTIONS.map((direction) => {
    const name = typeof idOption === 'object' ? idOption[direction] : idOption;
    return name === undefined ? undefined : findByName(name.replace(/^\((.*)\)$/, '$1'), extensions, 'message option');
  });

  const bindings: Bindings = { ids: new Map(), replies: new Map() };
  const setIds = (name: string, ids: Record<Direction, unknown>): void => {
    const [up, down] = DIRECTIONS.map((direction) =>
      ids[direction] === undefined ? undefined : checkId(ids[direction], name),
    );
    if (up !== undefined || down !== undefined) bindings.ids.set(name, { toServer: up, toClient: down });
  };
  for (const [name, type] of messages) {
    const stray = Object.keys(type.options ?? {}).find(
      (key) => /^\(\.?tagwire\./.test(key) && !extensions.has(key.replace(/^\(\.|[()]/g, '')),
    );
    if (stray !== undefined) {
      const fix = extensions.has('tagwire.v1.id')
        ? 'use (tagwire.v1.id) or (tagwire.v1.reply)'
        : 'add import "tagwire/v1/options.proto";';
      throw new TagwireError(
        'bad_schema',
        `${type.filename ?? 'the schema'}: ${name} uses the unknown option ${stray}; ${fix}`,
      );
    }
    const shared = idFromField(type, idField) ?? optionOf(type, extensions.get('tagwire.v1.id'));
    setIds(name, { toServer: optionOf(type, toServer) ?? shared, toClient: optionOf(type, toClient) ?? shared });
    const reply = optionOf(type, extensions.get('tagwire.v1.reply'));
    if (reply === undefined) continue;
    const replyType = resolveName(String(reply), name, messages);
    bindings.replies.set(
      name,
      nameOf(replyType ?? findByName(String(reply), messages, `message (the reply of ${name})`)),
    );
  }
  if (idField !== undefined && ![...messages.values()].some((type) => idFromField(type, idField) !== undefined)) {
    throw new TagwireError(
      'bad_schema',
      `no message has a field ${JSON.stringify(idField)} with a default to take an id from`,
    );
  }

  const fullName = (name: string): string => nameOf(findByName(name, messages, 'message'));
  for (const [name, id] of Object.entries(options.ids ?? {})) {
    const directed = typeof id === 'object' && id !== null;
    if (directed) checkKeys(id, DIRECTIONS, `the id of ${name}`);
    setIds(
      fullName(name),
      directed ? { toServer: id.toServer, toClient: id.toClient } : { toServer: id, toClient: id },
    );
  }
  for (const [name, reply] of Object.entries(options.replies ?? {}))
    bindings.replies.set(fullName(name), fullName(reply));
  checkUnique(bindings.ids);
  return bindings;
}

function idFromField(type: protobuf.Type, idField: string | undefined): unknown {
  const field = idField && ownFields(type).find(({ name }) => propertyName(name) === propertyName(idField));
  const declared = field ? declaredDefault(field) : undefined;
  return typeof declared === 'bigint' ? Number(declared) : declared;
}

function checkUnique(ids: Bindings['ids']): void {
  for (const direction of DIRECTIONS) {
    const owners = new Map<number | undefined, string>();
    for (const [name, { [direction]: id }] of ids) {
      if (id !== undefined && owners.has(id)) {
        throw new TagwireError(
          'bad_schema',
          `${owners.get(id)} and ${name} both have id ${id}; give one of them another id`,
        );
      }
      owners.set(id, name);
    }
  }
}
