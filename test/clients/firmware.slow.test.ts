import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { ZombieSighting, ZombieType } from 'tagwire/zombie';
import { expect, test } from 'vitest';
import { bareServer } from '../connection/support.js';
import { range, serve, until } from '../support/sockets.js';
import { root } from '../support/typescript.js';
import { modelFrame } from '../wire/model.js';
import { folder as cwd, needsLanguage } from './support.js';

const run = promisify(execFile);
const readme = readFileSync(join(root, 'clients/c/README.md'), 'utf8');

let built: Promise<unknown>;

/** Builds the sender with the README's own commands, once. */
function build(context) {
  needsLanguage(context, 'C');
  built ??= run('sh', ['-ec', /```sh\n([^`]*)\n.*\n```/.exec(readme)[1]], { cwd });
  return built;
}

const send = (...args) => run('.scratch/c/send', args.map(String), { cwd });
const sighting = (n) => ({ name: `Walker ${n}`, longitude: -2.5, latitude: 41, zombieType: ZombieType.FAST });

/** A server with the flags that the README gives. */
async function serverFor(name) {
  const [, layout, resync] = new RegExp(`^\\| \`${name}\` +\\| \`--layout ([^ \`]+)( --resync)?`, 'm').exec(readme);
  const harness = await serve({}, { layout, resync: resync !== undefined });
  const seen = [];
  harness.server.handle(ZombieSighting, (each) => void seen.push(each));
  return { ...harness, layout, seen };
}

test.for(['default', 'crc', 'cobs'])('nanopb firmware is served in the %s layout', async (name, context) => {
  await build(context);
  const { port, seen, closes, failures } = await serverFor(name);
  await send(name, 300, port);
  await until(() => closes.length > 0);
  expect([seen, closes, failures]).toMatchObject([range(300).map(sighting), ['end'], []]);
});

test.for(['crc', 'cobs'])(
  'in %s on a noisy line, every undamaged frame arrives and no other',
  async (name, context) => {
    await build(context);
    const { port, layout, seen, closes, server } = await serverFor(name);
    const frames = range(3000).map((n) => modelFrame(layout, ZombieSighting.encode(sighting(n)), { type: 1 }));
    let seed = 1;
    const below = (limit) => {
      seed = (seed * 48_271) % 2_147_483_647;
      return seed % limit;
    };
    const undamaged = [];
    const noisy = (frame, n) => {
      const [harm, at] = [below(10), below(frame.length)];
      if (harm === 0) return Buffer.from(frame.with(at, frame[at] ^ (1 << below(8))));
      // Without the last byte of its CRC, a frame may be made whole by the first of the next.
      if (harm === 1 && !(name === 'crc' && frame.subarray(-2).includes(0xa5)))
        return Buffer.from([...frame].toSpliced(at, 1));
      undamaged.push(n);
      return n === 0 || harm === 2 ? Buffer.concat([Buffer.from('\r\nRING\r\n\r\nCONNECT 9600\r\n'), frame]) : frame;
    };
    const chunks = [];
    const relay = await bareServer((device) => {
      device.on('data', (chunk) => chunks.push(chunk));
      device.on('end', () => {
        const [bytes, far] = [Buffer.concat(chunks), net.connect(port, '127.0.0.1')];
        let at = 0;
        for (const [n, { length }] of frames.entries()) {
          far.write(noisy(bytes.subarray(at, at + length), n));
          at += length;
        }
        far.end();
      });
    });
    await send(name, frames.length, relay);
    await until(() => closes.length > 0);
    expect(Buffer.concat(chunks).equals(Buffer.concat(frames))).toBe(true);
    expect(seen).toMatchObject(undamaged.map(sighting));
    expect(undamaged.length).toBeLessThan(2600);
    expect(Object.keys(server.stats().failures)).toEqual(['bad_checksum']);
  },
);

test('the firmware uses no heap', async (context) => {
  await build(context);
  const { stdout } = await run('nm', ['-u', '.scratch/c/send'], { cwd });
  expect(stdout).toContain('write');
  expect(stdout).not.toMatch(/alloc/);
});

test.for(['default', 'crc', 'cobs'])(
  'the firmware reads %s, cut anywhere, within its buffer',
  async (name, context) => {
    await build(context);
    const flags = ['-fsanitize=address,undefined', '-fno-sanitize-recover=all', '-I', 'clients/c', '-o', 'echo'];
    const sources = [join(root, 'test/clients/firmware-echo.c'), 'clients/c/frame.c'];
    await run('cc', [...flags, ...sources, '-lprotobuf-nanopb'], { cwd });
    const { layout } = await serverFor(name);
    const frameOf = (payload, type) =>
      modelFrame(name === 'default' ? 'len:u32be,type:u32be' : layout, payload, { type });
    // Every size up to the largest, with many zeros or with none, which are the extremes for COBS.
    const payloads = range(601).map((size) => Buffer.from(range(size).map((n) => (size % 2 ? n % 7 : 1 + (n % 255)))));
    const [input, expected] = [[], []];
    for (const [n, payload] of payloads.entries()) {
      const frame = Buffer.from(frameOf(payload, n % 256));
      if (name !== 'default' && n % 5 === 1)
        input.push(frame.with(n % (frame.length - 1), frame[n % (frame.length - 1)] ^ 16));
      if (name !== 'default' && n % 100 === 2) input.push(frameOf(Buffer.alloc(2000, 1), 1));
      input.push(frame);
      expected.push(`${n % 256} ${payload.toString('hex')}`);
    }
    if (name === 'default') {
      input.push(frameOf(Buffer.alloc(2000), 1));
      expected.push('too large');
    }
    writeFileSync(join(cwd, 'frames'), Buffer.concat(input));
    for (const step of [1, 7, 4096]) {
      const command = `./echo ${['default', 'crc', 'cobs'].indexOf(name)} ${step} < frames`;
      const { stdout } = await run('sh', ['-c', command], { cwd, env: { ASAN_OPTIONS: 'detect_leaks=0' } });
      expect(stdout.split('\n').slice(0, -1)).toEqual(expected);
    }
  },
);
