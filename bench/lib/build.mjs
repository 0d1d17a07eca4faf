// The tagwire that is measured: this one, or with --baseline the build in another folder.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { settings } from './child.mjs';
import { ROOT } from './paths.mjs';

const folder = settings.build ?? ROOT;
const { exports } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));

export const importBuild = (name) => import(pathToFileURL(join(folder, exports[name.replace('tagwire', '.')].default)));
