import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { expect, test } from 'vitest';
import { merge, readConfig } from '../../src/cli/options/config.js';
import { configSchema } from '../../src/cli/options/config-schema.js';
import { SETTINGS } from '../../src/cli/options/settings.js';
import { Note } from '../support/messages.js';
import { frame } from '../support/sockets.js';
import { folder, fromRoot, tagwire } from './support.js';

const read = (config, command = 'serve') =>
  readConfig(
    join(folder({ 'tagwire.json': typeof config === 'string' ? config : JSON.stringify(config) }), 'tagwire.json'),
    command,
  );
const validate = new Ajv().compile(configSchema());

test('tagwire.schema.json is what the table of settings gives; UPDATE=1 writes it', () => {
  const path = fromRoot('tagwire.schema.json');
  if (process.env.UPDATE) {
    writeFileSync(path, JSON.stringify(configSchema()));
    execFileSync('npx', ['biome', 'format', '--write', path]);
  }
  expect(JSON.parse(readFileSync(path, 'utf8'))).toEqual(configSchema());
});

test("it takes the library's names, a command's section wins, and paths start at the file", async () => {
  const config = {
    $schema: './node_modules/tagwire/tagwire.schema.json',
    proto: 'proto',
    ids: { A: 1, B: { toClient: 2 } },
    route: { envelope: 'E', typeField: 't', payloadField: 'p', echo: ['seq'] },
    limits: { maxFrameBytes: 10, frameTimeoutMs: 'off' },
    tls: true,
    port: 1,
    out: 'gen',
    serve: { port: 2, ids: { A: 3 }, tls: { cert: 'c.pem' } },
  };
  expect(validate(config)).toBe(true);
  expect(await read(config)).toEqual({
    proto: [expect.stringMatching(/tagwire-cli-\w+.proto$/)],
    ids: { A: 3, B: { toClient: 2 } },
    message: config.route,
    maxFrameBytes: 10,
    frameTimeoutMs: Infinity,
    port: 2,
    tls: true,
    tlsCert: expect.stringMatching(/tagwire-cli-\w+.c\.pem$/),
  });
  expect(await read(config, 'send')).toMatchObject({ port: 1, tls: true });
});

test.each([
  [{ layuot: 'riak' }, /"layuot" is no setting; did you mean "layout"/],
  [{ maxFrameBytes: 1 }, /did you mean "limits.maxFrameBytes"/],
  [{ 'dead-letters': 'x' }, /did you mean "deadLetters"/],
  [{ limits: { maxFrameByte: 1 } }, /did you mean "limits.maxFrameBytes"/],
  [{ 'tls.ca': 'x' }, /"tls": \{ "ca"/],
  [{ sevre: {} }, /did you mean "serve"/],
  [{ send: { handlers: 'x' } }, /"send.handlers" is no setting of send/],
  [{ watch: true }, /only a flag/],
  [{ port: '80' }, /port must be a whole number from 0 to 65535, not "80"/],
  [{ limits: 5 }, /limits must be an object/],
  [{ serve: [] }, /serve must be an object/],
  [{ route: { envelope: 'E' } }, /route must be an object with envelope, typeField, payloadField/],
  [{ route: { oneof: 'A', outbund: 'B' } }, /route: "outbund".*did you mean "outbound"/],
  [{ ids: { A: -1 } }, /ids must be a whole number/],
])('%j is refused, as its JSON Schema refuses it', async (config, cause) => {
  await expect(read(config)).rejects.toThrow(cause);
  expect(validate(config)).toBe(false);
});

test('bad JSON is refused with its line', async () => {
  await expect(read('{\n  "port": 1,\n}')).rejects.toThrow(/tagwire.json: bad JSON.*line 3/);
});

test('a flag displaces the settings that it contradicts', () => {
  expect(merge({ host: 'a', port: 1, message: { message: 'M' } }, { path: 'p', oneof: { oneof: 'O' } })).toEqual({
    path: 'p',
    oneof: { oneof: 'O' },
  });
  expect(merge({ tls: false }, { tlsCa: 'ca' })).toEqual({ tlsCa: 'ca' });
  expect(merge({ host: 'a', port: 1 }, { port: 2 })).toEqual({ host: 'a', port: 2 });
});

test('flags win over the file, which --config may name', async () => {
  const cwd = folder({
    'other.json': JSON.stringify({ proto: fromRoot('test/support/messages.proto'), layout: 'riak' }),
  });
  const send = (...args) => tagwire(['send', '--config', 'other.json', '--dry-run', 'Note', '{}', ...args], { cwd });
  expect((await send()).bytes.toString('hex')).toBe('000000010a');
  expect((await send('--layout', 'default')).bytes).toEqual(frame(Note));
});

test.each([
  ['timeoutMs', '2', 2000],
  ['timeoutMs', '1.5m', 90_000],
  ['idleTimeoutMs', '250', 250],
  ['idleTimeoutMs', '5s', 5000],
  ['maxFrameBytes', '2MiB', 2 * 2 ** 20],
  ['maxConnections', 'off', Infinity],
  ['ids', 'A=0x10,B=1:2', { A: 16, B: { toServer: 1, toClient: 2 } }],
  ['idOption', 'up:down', { toServer: 'up', toClient: 'down' }],
  ['oneof', 'In,Out,a,b', { oneof: 'In', outbound: 'Out', echo: ['a', 'b'] }],
])('the flag for %s reads %s', (name, text, value) => {
  expect(SETTINGS[name].kind.parse(text)).toEqual(value);
});

test.each([
  ['port', ''],
  ['port', '80x'],
  ['timeoutMs', '0'],
  ['maxFrameBytes', '4MB'],
  ['ids', 'A=1,A=2'],
  ['ids', 'A'],
  ['envelope', 'E,t'],
])('the flag for %s refuses %j', (name, text) => {
  expect(() => SETTINGS[name].kind.parse(text)).toThrow(/must be|twice/);
});

test('a bad value in a table names its message', async () => {
  const { code, stderr } = await tagwire(['send'], {
    cwd: folder({ 'tagwire.json': '{"ids":{"Ping":1,"Pong":"x"}}' }),
  });
  expect([code, stderr]).toEqual([2, expect.stringMatching(/ids must be a whole number .*, not "x" \(for Pong\)/)]);
});
