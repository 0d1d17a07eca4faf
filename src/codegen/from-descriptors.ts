// What buf or protoc parsed, as the same reflection that loading the `.proto` text would give.
// protobufjs's own `Root.fromDescriptor` loses custom options and empty defaults, and leaves bytes defaults escaped.
import protobuf from 'protobufjs';
import type { Untyped } from '../schema/message-type.js';
import { declarations } from '../schema/reflection.js';
import type { Comments } from './comments.js';
import { PATH, pluginProtocol } from './descriptors.js';

/** A message of descriptor.proto as a plain object, with enums by name and every list present. */
type Descriptor = Untyped;
type Json = Record<string, unknown>;

export interface PluginRequest {
  readonly parameter: string;
  readonly root: protobuf.Root;
  readonly comments: Comments;
}

export function readRequest(bytes: Uint8Array): PluginRequest {
  const decode = ({ request }: { request: protobuf.Type }): Descriptor =>
    request.toObject(request.decode(bytes), { enums: String, longs: Number, arrays: true });
  // The first pass finds the schema's message options, so that the second can read their values.
  const protocol = pluginProtocol();
  const messageOptions = protocol.root.lookupType('.google.protobuf.MessageOptions');
  for (const file of decode(pluginProtocol()).protoFile) addOptions(file, scopeOf(file), messageOptions);
  const { parameter = '', protoFile } = decode(protocol);

  const root = new protobuf.Root();
  const comments = new Map<string, string>();
  for (const file of protoFile) {
    const builtIn = file.name.startsWith('google/protobuf/') ? protobuf.common.get(file.name) : null;
    if (builtIn?.nested) root.addJSON(builtIn.nested);
    else (file.package ? root.define(file.package) : root).addJSON(convertFile(file, comments));
    for (const object of declarations(root)) object.filename ??= file.name;
  }
  root.resolveAll();
  return { parameter, root, comments };
}

function scopeOf(file: Descriptor): string {
  return file.package ? `${file.package}.` : '';
}

function scalarOf(field: Descriptor): string {
  return field.type.slice('TYPE_'.length).toLowerCase();
}

function addOptions(owner: Descriptor, scope: string, target: protobuf.Type): void {
  for (const field of owner.extension) {
    const type = field.type === 'TYPE_ENUM' ? 'int32' : scalarOf(field);
    const isUsable = field.extendee === target.fullName && Object.hasOwn(protobuf.types.basic, type);
    if (isUsable && !target.fieldsById[field.number]) {
      target.add(new protobuf.Field(`(.${scope}${field.name})`, field.number, type));
    }
  }
  for (const message of owner.messageType ?? owner.nestedType) addOptions(message, `${scope}${message.name}.`, target);
}

function convertFile(file: Descriptor, comments: Map<string, string>): Record<string, protobuf.AnyNestedObject> {
  const edition: string = file.syntax === 'editions' ? file.edition.slice('EDITION_'.length) : file.syntax || 'proto2';
  const byPath = new Map<string, string | undefined>(
    (file.sourceCodeInfo?.location ?? []).map((at: Descriptor) => [
      at.path.join(),
      at.leadingComments ?? at.trailingComments,
    ]),
  );

  /** Converts a list of declarations into an object by name, and notes their comments. */
  function each(
    list: Descriptor[],
    scope: string,
    path: number[],
    convert: (item: Descriptor, inner: string, path: number[]) => [string, unknown][],
  ): Json {
    return Object.fromEntries(
      list.flatMap((item, index) => {
        const entries = convert(item, `${scope}${item.name}.`, [...path, index]);
        const comment = byPath.get([...path, index].join());
        if (comment && entries.length > 0) comments.set(scope + entries[0][0], comment.replace(/^[*/]+/gm, ''));
        return entries;
      }),
    );
  }

  const isGroup = (field: Descriptor): boolean => edition === 'proto2' && field.type === 'TYPE_GROUP';
  const keyOf = (field: Descriptor): string =>
    isGroup(field) ? protobuf.util.lcFirst(field.typeName.split('.').at(-1)) : field.name;

  function convertField(field: Descriptor, entry?: Descriptor): [string, unknown][] {
    const [key, value = field] = entry?.field ?? [];
    const json = {
      id: field.number,
      rule: entry ? undefined : field.label.slice('LABEL_'.length).toLowerCase(),
      keyType: key && scalarOf(key),
      type: value.typeName ?? scalarOf(value),
      extend: field.extendee,
      protoName: field.name,
      jsonName: field.jsonName,
      options: optionsOf(field, { default: defaultOf(field), proto3_optional: field.proto3Optional || undefined }),
    };
    return [[keyOf(field), json]];
  }

  function convertMessage(message: Descriptor, scope: string, path: number[], group: boolean): Json {
    const entryOf = (field: Descriptor): Descriptor =>
      message.nestedType.find(
        (type: Descriptor) => type.options?.mapEntry && field.typeName === `.${scope}${type.name}`,
      );
    return {
      group,
      options: optionsOf(message),
      extensions: message.extensionRange.map(({ start, end }: Descriptor) => [start, end - 1]),
      fields: each(message.field, scope, [...path, PATH.field], (field) => convertField(field, entryOf(field))),
      oneofs: each(message.oneofDecl, scope, [...path, PATH.oneof], (oneof, _, at) => {
        const members = message.field.filter((field: Descriptor) => field.oneofIndex === at.at(-1));
        return [[oneof.name, { oneof: members.map(keyOf) }]];
      }),
      nested: convertMembers(message, scope, [...path, PATH.nestedMessage], [...path, PATH.nestedEnum]),
    };
  }

  function convertMembers(owner: Descriptor, scope: string, messagesPath: number[], enumsPath: number[]): Json {
    const groups = [...(owner.field ?? []), ...owner.extension].filter(isGroup).map((field) => field.typeName);
    return {
      ...each(owner.messageType ?? owner.nestedType, scope, messagesPath, (message, inner, path) =>
        message.options?.mapEntry
          ? []
          : [[message.name, convertMessage(message, inner, path, groups.includes(`.${scope}${message.name}`))]],
      ),
      ...each(owner.enumType, scope, enumsPath, (type, inner, path) => {
        const values = each(type.value, inner, [...path, PATH.value], ({ name, number }) => [[name, number]]);
        return [[type.name, { values, options: optionsOf(type) }]];
      }),
      ...Object.fromEntries(owner.extension.flatMap((field: Descriptor) => convertField(field))),
    };
  }

  // protobufjs has no object for a file, so each top-level declaration carries its file's edition and features.
  const members: Record<string, Descriptor> = convertMembers(file, scopeOf(file), [PATH.message], [PATH.enum]);
  for (const json of Object.values(members)) {
    json.edition = edition;
    json.options.features = { ...optionsOf(file).features, ...json.options.features };
  }
  return members;
}

/** Options under the names that they have in `.proto` text. */
function optionsOf({ options = {} }: Descriptor, more: Json = {}): Record<string, Descriptor> {
  const snakeCase = (json: Json): Json =>
    Object.fromEntries(
      Object.entries(json)
        .filter(([, value]) => value !== undefined)
        .map(([key, value]) => [key.startsWith('(') ? key : key.replace(/[A-Z]/g, '_$&').toLowerCase(), value]),
    );
  return snakeCase({ ...options, ...more, features: options.features && snakeCase(options.features) });
}

function defaultOf({ type, defaultValue }: Descriptor): unknown {
  if (defaultValue === undefined || type === 'TYPE_STRING' || type === 'TYPE_ENUM') return defaultValue;
  if (type === 'TYPE_BYTES') return protobuf.tokenize.unescape(defaultValue);
  return type === 'TYPE_BOOL' ? defaultValue === 'true' : Number(defaultValue.replace('inf', 'Infinity'));
}
