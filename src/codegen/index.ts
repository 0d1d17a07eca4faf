// What the `tagwire generate` command calls.
export { copyProtos } from './copy-protos.js';
export { type Generated, type GenerateOptions, generate } from './generate.js';
export { type WatchOptions, watch } from './watch.js';
