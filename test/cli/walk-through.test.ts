import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readConfig } from '../../src/cli/options/config.js';
import { needs } from '../support/programs.js';
import { hex } from '../support/sockets.js';
import { BIN, folder, fromRoot, listening, plainServer, tagwire } from './support.js';

const blocksOf = (page, language) =>
  [...readFileSync(fromRoot(`docs/${page}`), 'utf8').matchAll(/^```(\w*)\n([\s\S]*?)^```/gm)]
    .filter(([, name]) => name === language)
    .map(([, , text]) => text);
const [proto, bytes] = ['proto', 'hex'].map((language) => blocksOf('debugging.md', language)[0]);
const project = () => folder({ 'sensor.proto': proto, 'sensor.hex': bytes });

test.for(blocksOf('debugging.md', 'console').map((block) => /^\$ (.*)\n([\s\S]*)/.exec(block).slice(1)))(
  '%s prints what the walk-through shows',
  async ([line, shown], context) => {
    needs(context, 'a POSIX shell with od', 'sh', '-c', 'command -v od');
    const command = ['sh', '-c', line.replace(/^tagwire/, '"$0" "$1"'), process.execPath, BIN];
    const { stdout } = await tagwire([], { command, cwd: project() });
    const [start, rest] = shown.split('…\n');
    const tidy = (text) => text.replace(/ +/g, ' ').trim();
    expect(tidy(rest === undefined ? stdout : stdout.slice(0, start.length))).toBe(tidy(start));
  },
);

test("the walk-through's replay crosses its proxy untouched, and its server names the bytes", async () => {
  const cwd = project();
  const backend = await plainServer();
  const [serve, proxy, send] = blocksOf('debugging.md', 'sh')
    .join('')
    .replaceAll('0.0.0.0', '127.0.0.1')
    .replace('backend:9999', `127.0.0.1:${backend.port}`)
    .split('\n')
    .map((line) => line.split(' ').slice(1));
  const [server, between] = await Promise.all([serve, proxy].map((args) => listening(args, { cwd })));
  for (const { port } of [server, between]) await tagwire([...send, '--port', port], { cwd });
  expect(backend.received()).toEqual(hex(bytes.replaceAll('\n', '')));
  expect((await server.stop()).stderr).toContain('"hex":"0c 00 02 00 0a 05');
});

test("the reference's tagwire.json is accepted, and works with a schema that has its messages", async () => {
  const cwd = folder({
    'tagwire.json': blocksOf('cli.md', 'json').at(-1),
    'proto/a.proto': `syntax = "proto3";
      message Hello {} message Status {} message Envelope { uint32 kind = 1; bytes body = 2; }`,
  });
  const settings = await readConfig(`${cwd}/tagwire.json`, 'serve');
  expect(settings).toMatchObject({ host: '0.0.0.0', layout: 'length', tls: true });
  const { code, lines } = await tagwire(['decode', '--hex', '00 00 00 02 08 01'], { cwd });
  expect([code, lines]).toMatchObject([0, [{ type: 'Hello' }]]);
});
