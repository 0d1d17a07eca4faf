import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const BENCH = join(ROOT, 'bench');
/** Everything that is generated or compiled. It is safe to delete. */
export const CACHE = join(BENCH, '.cache');
/** The schemas, gathered into one include root. */
export const PROTO = join(CACHE, 'proto');
