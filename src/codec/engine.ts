// `#engine`: compiled code where that is allowed. A browser's bundle has interpreter/index.ts in this file's place.
import { canCompile } from './can-compile.js';
import * as creator from './creator.js';
import * as decoder from './decoder.js';
import * as encoder from './encoder.js';
import * as interpreter from './interpreter/index.js';

export { canCompile };
export const { creatorOf, decoderOf, encoderOf } = canCompile ? { ...creator, ...decoder, ...encoder } : interpreter;
