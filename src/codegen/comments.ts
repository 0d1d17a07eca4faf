// A schema's comments, carried into generated code as text and nothing more.
import protobuf from 'protobufjs';
import type { SourceFile } from '../schema/parse.js';
import { declarations, nameOf } from '../schema/reflection.js';

/** Comments by full name. A field's or an enum value's is under its owner's name and its own. */
export type Comments = ReadonlyMap<string, string>;

/** Reads the files again for their comments, which loading a schema has no use for. */
export function commentsIn(files: readonly SourceFile[]): Comments {
  const comments = new Map<string, string>();
  for (const { text } of files) {
    const source = text.replace(/\r\n?/g, '\n');
    for (const object of declarations(protobuf.parse(source, { keepCase: true, alternateCommentMode: true }).root)) {
      const members = object instanceof protobuf.Type ? [...object.fieldsArray, ...object.oneofsArray] : [];
      for (const part of [object, ...members]) if (part.comment) comments.set(nameOf(part), part.comment);
      for (const [value, comment] of Object.entries(object instanceof protobuf.Enum ? object.comments : {})) {
        if (comment) comments.set(`${nameOf(object)}.${value}`, comment);
      }
    }
  }
  return comments;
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
