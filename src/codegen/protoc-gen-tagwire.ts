#!/usr/bin/env node
import { buffer } from 'node:stream/consumers';
import { toError } from '../errors.js';
import { runPlugin } from './plugin.js';

const USAGE =
  'protoc-gen-tagwire is a plugin for buf and protoc to run. To generate code yourself, use tagwire generate.';

if (process.stdin.isTTY || process.argv.length > 2) {
  console.error(USAGE);
  process.exitCode = 2;
} else {
  try {
    process.stdout.write(
      await runPlugin(await buffer(process.stdin), (warning) => console.error(`warning: ${warning}`)),
    );
  } catch (thrown) {
    console.error(`cannot answer the request on stdin: ${toError(thrown).message}\n${USAGE}`);
    process.exitCode = 1;
  }
}
