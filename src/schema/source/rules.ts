// The rules of the language that a schema can break and still have a clear meaning. Each draws a warning.
import protobuf from 'protobufjs';
import { SCALARS } from '../../codec/scalars.js';
import type { Scalar } from '../../codec/shape.js';
import { featureOf, nameOf } from '../reflection.js';
import type { Linked } from './link.js';
import {
  type EnumNode,
  type FieldNode,
  type FileNode,
  isCovered,
  isEdition,
  type MessageNode,
  type MethodNode,
  optionNamed,
  type Range,
  useOfReserved,
} from './nodes.js';
import type { Warnings } from './problems.js';

/** Where a rule is broken, and how, with the fix. */
type Broken = Generator<[at: string, problem: string]>;

export function checkRules(all: readonly Linked[], files: readonly FileNode[], warnings: Warnings): void {
  const locals = new Set(all.filter(({ node }) => 'isLocal' in node && node.isLocal).map(({ object }) => object));
  const valueOwners = new Map<string, string>();
  const report = (broken: Broken): void => {
    for (const [at, problem] of broken) warnings.tolerate(at, problem);
  };
  for (const file of files) if (!file.isTrusted) report(checkImports(file));
  for (const linked of all) {
    const { node, object, file } = linked;
    if (file.node.isTrusted) continue;
    if (object instanceof protobuf.Type) report(checkMessage(node as MessageNode, object, file.node));
    if (object instanceof protobuf.Enum) report(checkEnum(node as EnumNode, object, valueOwners));
    if (object instanceof protobuf.Method) report(checkMethod(node as MethodNode, object));
    if (!(object instanceof protobuf.Field)) continue;
    report(checkField(node as FieldNode, object, file.node));
    const type = object.resolvedType;
    if (type && locals.has(type) && type.filename !== object.filename) {
      warnings.tolerate(node.at, `${nameOf(type)} is local to ${type.filename}; export it there`);
    }
  }
}

function* checkImports({ imports }: FileNode): Broken {
  const seen = new Set<string>();
  for (const { name, at } of imports) {
    if (seen.has(name)) yield [at, `${name} is imported twice; keep one`];
    seen.add(name);
  }
}

function* checkMessage(node: MessageNode, type: protobuf.Type, file: FileNode): Broken {
  const { at, fields, extensionRanges, reserved } = node;
  if (file.edition === 'proto3' && extensionRanges.length > 0) {
    yield [at, `a proto3 message cannot be extended; remove the extensions line of ${node.name}`];
  }
  const ranges = [...extensionRanges, ...reserved.filter((range) => typeof range !== 'string')];
  ranges.sort(([a], [b]) => a - b);
  if (ranges.some(([first], index) => first <= (ranges[index - 1]?.[1] ?? 0))) {
    yield [at, `the reserved and extension ranges of ${node.name} must start from 1, and not overlap`];
  }
  const jsonNames = new Map<string | undefined, string>();
  for (const { name, number, at, keyType } of fields) {
    // The parser has refused a field that comes after its `reserved` line.
    const reuse = useOfReserved({ name, number }, reserved);
    if (reuse) yield [at, reuse];
    if (isCovered(number, extensionRanges)) yield [at, `${number} is in an extension range; give ${name} another`];
    const entry = `${protobuf.util.ucFirst(protobuf.util.jsonName(name))}Entry`;
    if (keyType && type.get(entry)) yield [at, `the map ${name} needs the name ${entry} for itself; rename one`];
    const { jsonName } = type.fieldsById[number];
    const other = jsonNames.get(jsonName);
    if (other && file.edition !== 'proto2') yield [at, `${other} and ${name} have one JSON name; change one`];
    jsonNames.set(jsonName, name);
  }
}

function* checkEnum(node: EnumNode, type: protobuf.Enum, owners: Map<string, string>): Broken {
  const { at, values } = node;
  const scope = type.parent as protobuf.Namespace;
  if (values.length === 0) yield [at, `${node.name} has no value; add one`];
  else if (featureOf(type, 'enum_type') === 'OPEN' && values[0].number !== 0) {
    yield [values[0].at, `the first value of ${node.name} must be 0, which is what an unset field holds; add one`];
  }
  if (type.options?.allow_alias && Object.keys(type.valuesById).length === values.length) {
    yield [at, `${node.name} allows aliases and has none; remove allow_alias`];
  }
  const prefix = scope.fullName;
  for (const { name, number, at } of values) {
    if ((number | 0) !== number) yield [at, `the number of ${name} must fit in 32 bits`];
    const other = owners.get(`${prefix}.${name}`) ?? (scope.get(name) && 'a declaration beside it');
    if (other) yield [at, `${name} is also the name of ${other}, and an enum's values share its scope; add a prefix`];
    owners.set(`${prefix}.${name}`, `a value of ${node.name}`);
  }
}

function* checkMethod({ at, request, response }: MethodNode, method: protobuf.Method): Broken {
  const hidden = [request, response].find((name) => method.parent?.get(name) instanceof protobuf.Method);
  if (hidden) yield [at, `${hidden} means the rpc of that name here; give the message with its package`];
}

function* checkField(node: FieldNode, field: protobuf.Field, file: FileNode): Broken {
  const { name, number, at } = node;
  const { resolvedType, repeated, map } = field;
  const has = (option: string): boolean => optionNamed(node, option) !== undefined;
  const isMessage = resolvedType instanceof protobuf.Type;
  const isSingle = !repeated && !map;
  const isImplicit = isSingle && !isMessage && !field.hasPresence;
  const canPack = repeated && !isMessage && (resolvedType !== null || SCALARS[field.type as Scalar].wireType !== 2);
  const isClosed = resolvedType instanceof protobuf.Enum && featureOf(resolvedType, 'enum_type') === 'CLOSED';

  if (number >= 19000 && number <= 19999) yield [at, `protobuf keeps 19000 to 19999 for itself; renumber ${name}`];
  if (has('default') && (file.edition === 'proto3' || isImplicit)) {
    yield [at, `${name} cannot have a default, in proto3 or with implicit presence; remove it`];
  }
  if (isClosed && (file.edition === 'proto3' || isImplicit)) {
    yield [at, `${name} cannot hold the closed enum ${nameOf(resolvedType)}; use an open one, as proto3 declares`];
  }
  if (has('packed') && isEdition(file)) {
    yield [at, 'editions ignore packed; use features.repeated_field_encoding'];
  } else if (optionNamed(node, 'packed')?.value.text === 'true' && !canPack) {
    yield [at, `only a list of numbers can be packed; remove the option from ${name}`];
  }
  const feature = (key: string): string | undefined => optionNamed(node, `features.${key}`)?.value.text;
  const misplaced = {
    field_presence: !isSingle || node.oneof || node.extendee || (isMessage && feature('field_presence') === 'IMPLICIT'),
    repeated_field_encoding: isSingle || (!canPack && feature('repeated_field_encoding') === 'PACKED'),
    message_encoding: !isMessage || map,
    utf8_validation: field.type !== 'string' && !map,
  };
  for (const [key, isWrong] of Object.entries(misplaced)) {
    if (isWrong && feature(key)) yield [at, `features.${key} does not suit ${name}; remove it`];
  }

  const target = field.extensionField?.parent as protobuf.Type | undefined;
  if (target === undefined) return;
  if (field.required) yield [at, `an extension cannot be required; make ${name} optional`];
  if (has('json_name')) yield [at, `an extension cannot have a json_name; remove that of ${name}`];
  if (file.edition === 'proto3' && !/^\.google\.protobuf\.\w+Options$/.test(target.fullName)) {
    yield [at, `proto3 can extend only options; move ${name} to a proto2 file`];
  }
  if (!isCovered(Math.min(number, 2 ** 29 - 1), (target.extensions ?? []) as Range[])) {
    yield [at, `${nameOf(target)} has no extension range that holds ${number}; renumber ${name}, or add the range`];
  }
}
