// Input that is empty, or far too large.
import { expect, test } from 'vitest';
import { DocumentSplitter } from '../../src/cli/input/documents.js';
import { hexOf } from '../../src/cli/input/hex.js';
import { groupsOf } from '../../src/cli/input/message-groups.js';
import { MessageReader } from '../../src/cli/input/messages.js';
import { collect } from '../../src/cli/input/source.js';
import { Protocol } from '../../src/cli/options/protocol.js';
import { Wire } from '../../src/wire/wire.js';
import { folder, tagwire } from './support.js';

const sighting = (name) => JSON.stringify({ name, longitude: 1, latitude: 2 });

test('an empty file or pipe draws a warning, and exit 0', async () => {
  const cwd = folder({ 'empty.json': '' });
  expect(await tagwire(['send', '--dry-run', '--file', 'empty.json'], { cwd })).toMatchObject({
    code: 0,
    stderr: 'warning: empty.json holds no message, so nothing was sent\n',
  });
  expect(await tagwire(['send'], { input: ' \n' })).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('stdin holds no message'),
  });
});

test('a dry run refuses a message over the limit, after those before it', async () => {
  const input = ['a'.repeat(10), 'a'.repeat(11)].map(sighting).join('\n');
  const { code, bytes, stderr } = await tagwire(['send', '--dry-run', '--max-frame-bytes', 32], { input });
  expect([code, bytes.length]).toEqual([2, 8 + 32]);
  expect(stderr).toMatch(/stdin, line 2: the message takes 33 bytes, and a server takes 32; .*--max-frame-bytes/);
});

/** A source that never ends, and counts the mebibytes that were taken from it. */
function endless(start, filler) {
  const source = { name: 'in', taken: 0 };
  const piece = Buffer.alloc(2 ** 20, filler);
  source.chunks = (function* () {
    for (yield Buffer.from(start); ++source.taken < 200; ) yield piece;
  })();
  return source;
}

test.each([
  ['JSON', '\n{"name":"', {}, /in, line 2: this message is longer than 67108864 characters.*--max-frame-bytes/],
  ['text format', 'name: "', {}, /this message is longer than/],
  ['a payload', '', { raw: true }, /in is longer than 67108864 bytes/],
])('%s without an end is refused at the limit', async (_, start, settings, message) => {
  const protocol = await Protocol.load({});
  const reader = new MessageReader(protocol, new Wire({}, 'toServer'), 'ZombieSighting');
  const source = endless(start, 'a');
  const read = async () => {
    for await (const group of groupsOf(source, reader, protocol, settings, false)) expect([...group]).toEqual([]);
  };
  await expect(read()).rejects.toThrow(message);
  expect(source.taken).toBeLessThanOrEqual(65);
});

test('so is a line of hex', async () => {
  await expect(collect(hexOf(endless('', 'a')))).rejects.toThrow(
    /line 1: this line is longer than .* break it into lines/,
  );
});

test('leading white space is read once, and its lines are counted', () => {
  // Reading it again for each piece would take many minutes.
  const splitter = new DocumentSplitter(Infinity);
  const lines = Array(399_999)
    .fill(`${' '.repeat(20)}\n`)
    .with(9, '[\n');
  expect(lines.flatMap((line) => [...splitter.push(line)])).toEqual([]);
  expect([...splitter.push('{}]'), ...splitter.end()]).toEqual([{ text: '{}', line: 400_000, isJson: true }]);
});
