// `#backend` in a page, where JSON is left out of the bundle until `tagwire/json` is imported.
import type * as protobuf from 'protobufjs';
import { TagwireError } from '../errors.js';
import type * as Backend from './backend.js';

export { lightRootFromJson as rootFromJson } from './light-root.js';

type JsonFunctions = Pick<typeof Backend, 'bytesToJson' | 'jsonToBytes'>;

let json: JsonFunctions | undefined;

export function provideJson(provided: JsonFunctions): void {
  json = provided;
}

function loaded(): JsonFunctions {
  if (json !== undefined) return json;
  throw new TagwireError('missing_package', "in a browser, toJson and fromJson need: import 'tagwire/json'");
}

export function prepareRoot(_root: protobuf.Root): void {}
export const bytesToJson: JsonFunctions['bytesToJson'] = (type, bytes) => loaded().bytesToJson(type, bytes);
export const jsonToBytes: JsonFunctions['jsonToBytes'] = (type, value) => loaded().jsonToBytes(type, value);
