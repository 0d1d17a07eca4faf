// A schema's comments, carried into generated code as text and nothing more.
import protobuf from 'protobufjs';
import { declarations, nameOf, ownFields } from '../schema/reflection.js';
import { declaredDefault, fieldsWithDefaults } from '../schema/shapes.js';

/** Comments by full name. A field's or an enum value's is under its owner's name and its own. */
export function commentsIn(root: protobuf.Root): ReadonlyMap<string, string> {
  const comments = new Map<string, string>();
  for (const object of declarations(root)) {
    const isMessage = object instanceof protobuf.Type;
    for (const part of [object, ...(isMessage ? [...ownFields(object), ...object.oneofsArray] : [])]) {
      if (part.comment) comments.set(nameOf(part), part.comment);
    }
    for (const field of isMessage ? fieldsWithDefaults(object) : []) {
      comments.set(nameOf(field), `${inert(field.comment ?? '')}\n\nDeclared default: ${showDefault(field)}`);
    }
    for (const [value, comment] of Object.entries(object instanceof protobuf.Enum ? object.comments : {})) {
      if (comment) comments.set(`${nameOf(object)}.${value}`, comment);
    }
  }
  return comments;
}

function showDefault(field: protobuf.Field): string {
  const value = declaredDefault(field);
  if (field.resolvedType) return String(field.options?.default);
  if (value instanceof Uint8Array) return `the bytes [${value.join(', ')}]`;
  if (typeof value === 'string') return JSON.stringify(value);
  return typeof value === 'bigint' ? `${value}n` : Object.is(value, -0) ? '-0' : String(value);
}

/** Text that cannot end its comment, steer the compiler or hide from a reader. */
export function inert(comment: string): string {
  return comment
    .replace(/\r\n?|[\u2028\u2029]/g, '\n')
    .replace(/(?!\n)[\p{Cc}\p{Bidi_Control}]/gu, ' ')
    .replaceAll('*/', '* /')
    .replace(/@(?=ts-|internal|jsx)/gi, '&#64;')
    .replace(/^ +| +$/gm, '')
    .trim();
}
