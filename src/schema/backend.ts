// `#backend`: the part of a schema that needs protobufjs. A browser's bundle has web-backend.ts in this file's place.
import type * as protobuf from 'protobufjs';
import { canCompile } from '../codec/can-compile.js';
import { interpretTypes } from './interpreted-types.js';
import { keepNegativeZero } from './json.js';

export { bytesToJson, jsonToBytes } from './json.js';
export { rootFromJson } from './root.js';

/** Makes a root ready for JSON and text. */
export function prepareRoot(root: protobuf.Root): void {
  keepNegativeZero(root);
  if (!canCompile) interpretTypes(root);
}
