// Works out each message's ids and reply type, from the schema's options and from the caller's tables.
import protobuf, { type Root } from 'protobufjs';
import { checkKeys, TagwireError } from '../errors.js';
import { idsFromEnum } from './id-enum.js';
import { checkId, DIRECTIONS, type Direction, type Ids } from './message-type.js';
import { declarations, findByName, messagesIn, nameOf, ownFields, propertyName, resolveName } from './reflection.js';
import { declaredDefault } from './shapes.js';

/** Where ids and reply types come from, for a schema that does not use tagwire's options. */
export interface IdOptions {
  /**
   * Message name to id, or to an id for each direction. It wins over every other source. A name may be any ending of
   * the full name that only one message has.
   */
  ids?: Record<string, number | { toServer?: number; toClient?: number }>;
  /** The schema's own integer or enum message option, or one for each direction. */
  idOption?: string | { toServer?: string; toClient?: string };
  /** The field whose declared default is the id. */
  idField?: string;
  /**
   * An enum whose values' names end in the names of messages. It compares whole words, and ignores case and underscores:
   * `MessageType_GetStatus` and `MSG_GET_STATUS` both stand for `GetStatus`. They stand for `Status` only if there is no
   * `GetStatus`, and no plainer value such as `MSG_STATUS`. Two values for one message, such as `REQ_PING` and
   * `RES_PING`, are refused, and so are two messages for one value; an entry in `ids` settles either case.
   */
  idEnum?: string;
  /** Message name to the name of the message that answers it. It wins over every other source. */
  replies?: Record<string, string>;
  /**
   * Makes each `rpc`, streamed or not, declare its request's reply type. A request with two different replies is
   * refused, until `replies` chooses one.
   */
  serviceReplies?: boolean;
}

export const ID_OPTIONS = ['ids', 'idOption', 'idField', 'idEnum', 'replies', 'serviceReplies'];

export function checkSwitch(value: unknown, name: string): boolean {
  if (value === undefined || typeof value === 'boolean') return value === true;
  throw new TagwireError('bad_option', `${name} must be true or false, not a value of type ${typeof value}`);
}

/** Ids and reply types, by full message name. */
export interface Bindings {
  readonly ids: Map<string, Ids>;
  readonly replies: Map<string, string>;
}

export function bind(root: Root, options: IdOptions): Bindings {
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

  const fullName = (name: string): string => nameOf(findByName(name, messages, 'message'));
  const given = Object.entries(options.ids ?? {}).map(([name, id]) => ({ name, type: fullName(name), id }));
  const enums = new Map(
    [...declarations(root)].flatMap((each) => (each instanceof protobuf.Enum ? [[nameOf(each), each]] : [])),
  );
  const fromEnum =
    options.idEnum === undefined
      ? undefined
      : idsFromEnum(
          findByName(String(options.idEnum), enums, 'enum'),
          messages,
          new Set(given.map(({ type }) => type)),
        );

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
    const shared = idFromField(type, idField) ?? fromEnum?.get(name) ?? optionOf(type, extensions.get('tagwire.v1.id'));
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

  for (const { name, type, id } of given) {
    const directed = typeof id === 'object' && id !== null;
    if (directed) checkKeys(id, DIRECTIONS, `the id of ${name}`);
    setIds(type, directed ? { toServer: id.toServer, toClient: id.toClient } : { toServer: id, toClient: id });
  }
  const replies = new Map(
    Object.entries(options.replies ?? {}).map(([name, reply]) => [fullName(name), fullName(reply)]),
  );
  if (checkSwitch(options.serviceReplies, 'serviceReplies')) addServiceReplies(root, bindings.replies, replies);
  for (const [name, reply] of replies) bindings.replies.set(name, reply);
  checkUnique(bindings.ids);
  return bindings;
}

/** Adds each rpc's response as the reply of its request, except for the requests in `settled`. */
function addServiceReplies(root: protobuf.Root, replies: Bindings['replies'], settled: Bindings['replies']): void {
  const methods = [...declarations(root)].flatMap((each) =>
    each instanceof protobuf.Service ? each.methodsArray : [],
  );
  if (methods.length === 0) {
    throw new TagwireError(
      'bad_schema',
      'the schema has no rpc to take replies from; leave out serviceReplies (--service-replies)',
    );
  }
  const sources = new Map<string, string>();
  for (const method of methods) {
    const [request, reply] = [method.requestType.slice(1), method.responseType.slice(1)];
    if (settled.has(request)) continue;
    if ((replies.get(request) ?? reply) !== reply) {
      const earlier = `${replies.get(request)} in ${sources.get(request) ?? 'its option (tagwire.v1.reply)'}`;
      throw new TagwireError(
        'bad_schema',
        `${request} is answered by ${earlier}, and by ${reply} in rpc ${nameOf(method)}; give each its own request, or choose one in replies (--reply)`,
      );
    }
    replies.set(request, reply);
    sources.set(request, `rpc ${nameOf(method)}`);
  }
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
