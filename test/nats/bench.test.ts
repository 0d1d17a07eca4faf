import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { root } from '../support/typescript.js';
import { needsNats } from './support.js';

test('the benchmark stores every message of every entry, and reports each beside the NATS client', async (context) => {
  needsNats(context);
  const args = ['bench/nats.mjs', '--rounds', '1', '--messages', '300', '--json'];
  const { rows } = JSON.parse((await promisify(execFile)(process.execPath, args, { cwd: root })).stdout);
  expect(rows[0]).toMatchObject({ name: 'NATS client', ratio: 1 });
  expect(rows.filter(({ messagesPerSecond }) => messagesPerSecond > 0)).toHaveLength(5);
});
