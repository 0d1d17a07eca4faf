import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { guessLayouts } from '../../src/cli/inspect/guess/index.js';
import { rawFields } from '../../src/cli/inspect/raw-fields.js';
import { PRESETS } from '../../src/wire/items.js';
import { layoutOf } from '../../src/wire/layout.js';
import { Wire } from '../../src/wire/wire.js';
import { Note, Ping, Reading } from '../support/messages.js';
import { needs } from '../support/programs.js';
import { frame, hex, numbered, range, rawFrame } from '../support/sockets.js';
import { launch, PROTO, tagwire } from './support.js';

const decode = (input, ...args) => tagwire(['decode', ...args], { input });

test('good, damaged and unknown frames each get a line, and send turns the lines back into the bytes', async () => {
  const input = Buffer.concat([
    frame(Note, { n: 1 }),
    rawFrame(Note.id, hex('0801 1205 68')),
    rawFrame(99, hex('082a')),
  ]);
  const { code, lines, stdout } = await decode(input, ...PROTO);
  expect(code).toBe(1);
  expect(lines).toMatchObject([
    { type: 'test.Note', id: 10, at: 0, message: { n: 1 } },
    { at: 10, code: 'bad_payload', path: 'text', offset: 2, hex: '08 01 [12] 05 68', fields: { 1: 1 } },
    { id: 99, at: 23, fields: { 1: 42 } },
  ]);
  expect((await tagwire(['send', ...PROTO, '--dry-run'], { input: stdout })).bytes).toEqual(input);
});

test('left-over bytes and a bad header are shown with their place and likely cause', async () => {
  const cut = await decode(Buffer.concat([frame(Note), hex('000000')]), ...PROTO);
  expect([cut.code, cut.lines[1]]).toMatchObject([1, { at: 8, code: 'truncated_frame', hex: '00 00 00' }]);
  const swapped = await decode(hex('02000000 0a000000 0801'), ...PROTO);
  expect(swapped.stderr).toMatch(/little-endian.*\n--guess/);
});

test('with no schema, a type 1 that is no sighting shows raw fields and is no fault', async () => {
  const { code, lines } = await tagwire(['decode', '--hex', '00 00 00 02 00 00 00 01 08 2a']);
  expect([code, lines]).toEqual([0, [{ id: 1, at: 0, fields: { 1: 42 }, payload: 'CCo=' }]]);
});

test('a layout with no type needs no route, and skipped bytes are counted', async () => {
  const { lines, stderr } = await decode(hex('c3c3 94c3 0002 082a'), '--layout', 'meshtastic');
  expect([lines, stderr]).toEqual([
    [{ at: 2, fields: { 1: 42 }, payload: 'CCo=' }],
    'skipped 2 bytes between frames\n',
  ]);
});

test('--unframed reads one payload, with or without a type', async () => {
  expect((await decode(hex('082a'), '--unframed')).lines).toMatchObject([{ fields: { 1: 42 } }]);
  expect((await decode(hex('082a'), '--unframed', ...PROTO, '--message', 'Note')).lines).toEqual([
    { type: 'test.Note', message: { n: 42 } },
  ]);
});

test.each([
  ['hex', Buffer.from('00 00 00 02 00 00 00 01 08 2a\n'), /add --hex/],
  ['a packet capture', hex('d4c3b2a1 02000400 00000000'), /packet capture/],
])('%s given as bytes is named', async (_, input, advice) => {
  expect(await decode(input)).toMatchObject({ code: 1, stderr: expect.stringMatching(advice) });
});

test('piped into head, it ends quietly', async () => {
  const decoder = launch(['decode', ...PROTO]);
  decoder.child.stdout.once('data', () => decoder.child.stdout.destroy());
  decoder.child.stdin.write(numbered(Note, 50_000));
  expect(await decoder.done).toMatchObject({ code: 0, stderr: '' });
});

const MIXED = hex(
  '08ffffffffffffffffff01 0802 1203616263 1a0408011002 250000c03f 29000000000000f83f 3202ff00 3b08013c',
);

test('raw fields cover every wire type, exactly', () => {
  expect(rawFields(MIXED)).toEqual({
    fields: {
      1: [2n ** 64n - 1n, 2],
      2: 'abc',
      3: { 1: 1, 2: 2 },
      4: { fixed32: '0x3fc00000', float: 1.5 },
      5: { fixed64: '0x3ff8000000000000', double: 1.5 },
      6: { hex: 'ff00' },
      7: { 1: 1 },
    },
  });
  expect(rawFields(hex('0801 0f'))).toMatchObject({ fields: { 1: 1 }, fault: { offset: 2 } });
});

test('raw fields agree with protoc --decode_raw', (context) => {
  needs(context, 'protoc', 'protoc', '--version');
  const octal = (digits) => [...hex(digits)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('');
  const show = (fields) =>
    Object.entries(fields)
      .flatMap(([number, values]) =>
        [values].flat().map((value) => {
          if (typeof value !== 'object') return `${number}: ${typeof value === 'string' ? `"${value}"` : value}`;
          const scalar = value.fixed32 ?? value.fixed64 ?? (value.hex && `"${octal(value.hex)}"`);
          return scalar ? `${number}: ${scalar}` : `${number} { ${show(value)} }`;
        }),
      )
      .join(' ');
  const theirs = execFileSync('protoc', ['--decode_raw'], { input: MIXED }).toString();
  expect(show(rawFields(MIXED).fields)).toBe(theirs.trim().replace(/\s+/g, ' '));
});

function stream(layout, count = 12) {
  const route = layoutOf(layout).typed ? undefined : { message: Note };
  const name = layoutOf(layout).extras.at(-1)?.name;
  return Buffer.concat(
    range(count).map((n) => {
      const wire = new Wire({ layout, route, header: name && { [name]: 65_000 + n * 37 } }, 'toServer');
      const text = 'x'.repeat(layout.includes('u24') ? n * 9000 : 5 + ((n * 61) % 400));
      return route || n % 2 ? wire.encoder.frame(Note, { n, text }) : wire.encoder.frame(Reading, { n, key: text });
    }),
  );
}

test.each([
  ...PRESETS.keys(),
  'len:u32le,type:u32le',
  'type:u16le,len:u16le',
  'total:u32be,type:u32be',
  'type:u8,len:u24be',
  'len:varint,type:varint',
  'len:ascii6',
  '0xaa55,len:u16le,type:u8',
  '0x7e,type:u8,other:u16be,len:u16be',
])('the first guess for a stream in %s is that layout', (layout) => {
  expect(guessLayouts(stream(layout), true, () => 0)[0]).toMatchObject({ layout, fit: 1, bad: 0, leftOver: 0 });
});

test('a damaged payload and a cut end lower the fit, and leave the guess', () => {
  const bytes = stream('len:u16le,type:u16le').subarray(0, -3);
  bytes[4] = 0x0f;
  const [best] = guessLayouts(bytes, true, () => 0);
  expect(best).toMatchObject({ layout: 'len:u16le,type:u16le', bad: 1 });
  expect(best.fit).toBeLessThan(1);
});

test('--guess gives the flags to use, and says when there is no header or no fit', async () => {
  const pings = Buffer.concat(range(3).map((n) => Buffer.concat([hex('02'), Ping.encode({ n: n + 1 })])));
  const found = await decode(pings, '--guess', ...PROTO);
  expect(found.lines[0]).toMatchObject({
    layout: 'delimited',
    frames: 3,
    messages: expect.arrayContaining(['test.Ping']),
  });
  expect(found.stderr).toContain('best fit: --layout delimited --message TYPE');
  expect((await decode(Note.encode({ n: 1, text: 'a bare payload' }), '--guess')).stderr).toContain('--unframed');
  expect(await decode(Buffer.alloc(100, 0xff), '--guess')).toMatchObject({ code: 1, stdout: '' });
});
