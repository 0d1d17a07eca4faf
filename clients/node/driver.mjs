// Drives `tagwire/client` through the scenarios: commands on stdin, answers on stdout. See clients/scenarios.
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { loadSchema } from 'tagwire';
import { createDriver } from './commands.mjs';

const { types } = await loadSchema({ proto: fileURLToPath(new URL('../scenarios/scenario.proto', import.meta.url)) });
const run = createDriver(Object.fromEntries(types.map((type) => [type.name, type])), (line) =>
  console.log(JSON.stringify(line)),
);
for await (const line of createInterface(process.stdin)) void run(JSON.parse(line));
