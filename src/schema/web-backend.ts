// `#backend` in a page, where JSON is left out of the bundle until `tagwire/json` is imported.
import type * as protobuf from 'protobufjs';
import { TagwireError } from '../errors.js';
import type * as Backend from './backend.js';

export { lightRootFromJson as rootFromJson } from './light-root.js';

type Json = Pick<typeof Backend, 'bytesToJson' | 'jsonToBytes'>;

let json: Json | undefined;

export function provideJson(provided: Json): void {
  json = provided;
}

function loaded(): Json {
  if (json !== undefined) return json;
  throw new TagwireError('missing_package', "in a browser, toJson and fromJson need: import 'tagwire/json'");
}

export function prepareRoot(_root: protobuf.Root): void {}
export const bytesToJson: Json['bytesToJson'] = (type, bytes) => loaded().bytesToJson(type, bytes);
export const jsonToBytes: Json['jsonToBytes'] = (type, value) => loaded().jsonToBytes(type, value);
