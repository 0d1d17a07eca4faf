// The tagwire that is measured: this one, or with --baseline the build in another folder.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { settings } from './child.mjs';
import { ROOT } from './paths.mjs';

const { resolve } = createRequire(join(settings.build ?? ROOT, 'package.json'));

export const importBuild = (name) => import(pathToFileURL(resolve(name)));
