// Loads the NATS clients, which are optional peers.
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { TagwireError } from '../errors.js';

export interface Packages {
  core: typeof import('@nats-io/transport-node');
  jetstream: typeof import('@nats-io/jetstream');
}

const NAMES = ['@nats-io/transport-node', '@nats-io/jetstream'];

/** Also looks in the current folder's project: a global or `npx` copy of tagwire cannot see its packages otherwise. */
export function loadPackages(): Packages {
  for (const from of [import.meta.url, resolve('index.js')]) {
    const require = createRequire(from);
    try {
      for (const name of NAMES) require.resolve(name);
    } catch (thrown) {
      if ((thrown as NodeJS.ErrnoException).code === 'MODULE_NOT_FOUND') continue;
      throw thrown;
    }
    return { core: require(NAMES[0]), jetstream: require(NAMES[1]) };
  }
  const command = `npm install ${NAMES.map((name) => `${name}@3.3`).join(' ')}`;
  throw new TagwireError('missing_package', `using NATS needs its client packages; install them with: ${command}`);
}
