import { checkKeys } from '../errors.js';
import { bind, type IdOptions } from './ids.js';
import { parseFiles } from './parse.js';
import { createSchema, type Schema } from './schema.js';

export interface SchemaOptions extends IdOptions {
  /** `.proto` files, or folders of them. */
  proto: string | URL | readonly (string | URL)[];
  /** Folders that imports are looked up in first. */
  include?: string | URL | readonly (string | URL)[];
}

/** Loads `.proto` files as message classes, with no build step. */
export async function loadSchema(options: SchemaOptions): Promise<Schema> {
  checkKeys(options, ['proto', 'include', 'ids', 'idOption', 'idField', 'replies'], 'loadSchema');
  const { root } = await parseFiles([options.proto ?? []].flat(), [options.include ?? []].flat());
  return createSchema(root, bind(root, options));
}
