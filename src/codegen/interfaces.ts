// Has ts-proto declare the interfaces and enums. It is shown flat proto2 files made from the codec's own shapes,
// not the schema as written: so names, presence and editions are decided once, by the code that decodes.
import protobuf from 'protobufjs';
import { type FieldShape, propertiesOf } from '../codec/shape.js';
import { PLAIN_TYPES } from '../schema/plain-types.js';
import { nameOf } from '../schema/reflection.js';
import { PATH } from '../schema/source/descriptors.js';
import type { Model } from './model.js';
import { KEYWORDS, propertyKey } from './names.js';
import { namedType } from './selection.js';
import { runTsProto } from './ts-proto.js';

interface Location {
  readonly path: number[];
  readonly leadingComments: string;
}

/** ts-proto reads all of a file's comments for each of its types, so one large file would take quadratic time. */
const TYPES_IN_FILE = 200;

function inBatches(kind: string, types: object[], comments: Location[]): { name: string }[] {
  const files = Array.from({ length: Math.ceil(types.length / TYPES_IN_FILE) }, (_, index) => ({
    name: `${kind}${index}.proto`,
    [kind]: types.slice(index * TYPES_IN_FILE, (index + 1) * TYPES_IN_FILE),
    sourceCodeInfo: { location: [] as Location[] },
  }));
  for (const { path, leadingComments } of comments) {
    const { location } = files[Math.floor(path[1] / TYPES_IN_FILE)].sourceCodeInfo;
    location.push({ path: path.with(1, path[1] % TYPES_IN_FILE), leadingComments });
  }
  return files;
}

export async function declareInterfaces(model: Model, near: readonly string[]): Promise<string> {
  const messageType: object[] = [];
  const enumType: object[] = [];
  const mapEntries: object[] = [];
  const location: Location[] = [];
  const note = (name: string, ...path: number[]): void => {
    const leadingComments = model.comment(name);
    if (leadingComments) location.push({ path, leadingComments });
  };
  const optionsOf = ({ options }: protobuf.ReflectionObject): object => ({ deprecated: options?.deprecated === true });

  function typeOf(field: protobuf.Field): object {
    const named = namedType(field);
    if (field.resolvedType === null) return { type: `TYPE_${field.type.toUpperCase()}` };
    // ts-proto lets any message be undefined, though a required one never is. To it, an enum is just a name.
    const bare = named instanceof protobuf.Enum || (named !== undefined && field.required);
    const typeName = named ? model.local(named) : nameOf(field.resolvedType);
    return { type: bare ? 'TYPE_ENUM' : 'TYPE_MESSAGE', typeName: `.${typeName}` };
  }

  function describeField(field: protobuf.Field, { name, number, rule, key }: FieldShape): object {
    const label = rule === 'optional' ? 'LABEL_OPTIONAL' : rule === 'repeated' ? 'LABEL_REPEATED' : 'LABEL_REQUIRED';
    const common = { name, number, label, options: optionsOf(field) };
    if (key === undefined) return { ...common, ...typeOf(field) };
    const entry = `Entry${mapEntries.length}`;
    mapEntries.push({
      name: entry,
      options: { mapEntry: true },
      field: [
        { name: 'key', number: 1, type: `TYPE_${key.toUpperCase()}` },
        { name: 'value', number: 2, ...typeOf(field) },
      ],
    });
    return { ...common, label: 'LABEL_REPEATED', type: 'TYPE_MESSAGE', typeName: `.google.protobuf.${entry}` };
  }

  for (const [object, { local: name }] of model.names) {
    const options = optionsOf(object);
    if (object instanceof protobuf.Enum) {
      note(nameOf(object), PATH.enum, enumType.length);
      const value = Object.entries(object.values).map(([member, number], index) => {
        note(`${nameOf(object)}.${member}`, PATH.enum, enumType.length, PATH.value, index);
        return { name: KEYWORDS.has(member) ? `${member}$` : member, number };
      });
      enumType.push({ name, value, options });
      continue;
    }
    note(nameOf(object), PATH.message, messageType.length);
    const shape = model.shapeOf(object);
    const oneofs = [...propertiesOf(shape).values()].flatMap(([{ oneof }]) => oneof ?? []);
    const field = shape.fields.map((member, index) => {
      const declared = object.fieldsById[member.number];
      note(nameOf(declared), PATH.message, messageType.length, PATH.field, index);
      if (member.oneof === undefined || !declared.partOf) return describeField(declared, member);
      const oneofIndex = oneofs.indexOf(member.oneof);
      note(nameOf(declared.partOf), PATH.message, messageType.length, PATH.oneof, oneofIndex);
      return { ...describeField(declared, member), oneofIndex };
    });
    messageType.push({ name, field, oneofDecl: oneofs.map((oneof) => ({ name: propertyKey(oneof) })), options });
  }

  // Map entries and plain values are looked up but never named, so they go in a file that is not generated.
  const plain = [...PLAIN_TYPES.keys()].map((name) => ({ name: name.split('.').at(-1) }));
  const unnamed = { name: 'unnamed.proto', package: 'google.protobuf', messageType: [...plain, ...mapEntries] };
  const files = [
    ...inBatches(
      'enumType',
      enumType,
      location.filter(({ path }) => path[0] === PATH.enum),
    ),
    ...inBatches(
      'messageType',
      messageType,
      location.filter(({ path }) => path[0] === PATH.message),
    ),
  ];
  const source = await runTsProto(files, unnamed, near);
  // An enum value named by a keyword keeps its `$` as a type alone.
  return source.replace(/\b(\w+)\$(?=: -?\d+(?:,| \}))/g, '$1').replace(/(typeof [\w$]+\.\w+)\$;/g, '$1;');
}
