// `tagwire/json`: gives a page's classes their `toJson` and `fromJson`. Elsewhere they always have them.
import type * as protobuf from 'protobufjs';
import { interpretTypes } from './interpreted-types.js';
import { bytesToJson, jsonToBytes, keepNegativeZero } from './json.js';
import { rootFromJson } from './root.js';
import { provideJson } from './web-backend.js';

const roots = new WeakMap<object, protobuf.Root>();

/** protobufjs's own reflection of a type from light-root.ts. */
function fullType(light: protobuf.Type): protobuf.Type {
  // A test runner that plays a browser also gets here, with a full root from `loadSchema`.
  const { stored } = light.root as { stored?: object };
  let root = roots.get(light.root);
  if (root === undefined) {
    root = stored ? rootFromJson(stored) : light.root;
    keepNegativeZero(root);
    interpretTypes(root);
    roots.set(light.root, root);
  }
  return root.lookupType(light.fullName);
}

provideJson({
  bytesToJson: (type, bytes) => bytesToJson(fullType(type), bytes),
  jsonToBytes: (type, json) => jsonToBytes(fullType(type), json),
});
