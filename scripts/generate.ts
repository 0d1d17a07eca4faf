// `npm run generate` rewrites every checked-in folder of generated code; with `-- --check` it only compares.
import { existsSync, readdirSync } from 'node:fs';
import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { type GenerateOptions, generate } from '../src/codegen/generate.js';
import { TagwireError } from '../src/errors.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

/** The package's own messages, and those of each example that has a `proto` folder. */
const TARGETS: GenerateOptions[] = [
  { out: 'src/gen', proto: 'proto', runtime: '../schema/runtime.js' },
  ...readdirSync('examples')
    .filter((name) => existsSync(`examples/${name}/proto`))
    .map((name) => ({ out: `examples/${name}/gen`, proto: `examples/${name}/proto` })),
];

const { values } = parseArgs({ options: { check: { type: 'boolean' }, 'accept-id-changes': { type: 'boolean' } } });

for (const target of TARGETS) {
  try {
    const { written } = await generate({
      ...target,
      check: values.check,
      acceptIdChanges: values['accept-id-changes'],
    });
    for (const path of written) console.error(`wrote ${relative('.', path)}`);
  } catch (error) {
    if (!(error instanceof TagwireError)) throw error;
    console.error(error.message);
    process.exitCode = 1;
  }
}
