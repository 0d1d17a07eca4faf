// Compiles a layout string into straight-line code, so every layout runs as fast as one written by hand.
//
//   default:  | payload length: u32be | type id: u32be | payload |
//
// In the source, `b` is the bytes or their view, `s` where the header starts, `p` the position and `e` the end; item N's value is `vN`.
import type { Chunk } from '../codec/read.js';
import { varintSize } from '../codec/writer.js';
import { peerError, TagwireError } from '../errors.js';
import type { HeaderFields } from './frame.js';
import { type IntegerItem, type Item, LENGTH_NAMES, PRESETS, parseItems } from './items.js';

/** What a header says. `read` fills one in, so that nothing is allocated for a frame. */
export interface Header {
  headerSize: number;
  payloadSize: number;
  /** 0 where the layout has no type. */
  id: number;
  header: HeaderFields | undefined;
}

/** Finds where frames end. */
export interface HeaderReader {
  /** Its layout string, for errors. */
  readonly text: string;
  /** The constant bytes that every header starts with, if there are any. */
  readonly magic: Uint8Array | undefined;
  /** False until the whole header is there. Throws `bad_header`. */
  read(chunk: Chunk, start: number, end: number, into: Header): boolean;
}

export interface Layout extends HeaderReader {
  readonly typed: boolean;
  /** The items that a reply echoes. */
  readonly extras: readonly IntegerItem[];
  readonly leastSize: number;
  sizeOf(payloadSize: number, id: number, header: HeaderFields | undefined): number;
  /** Needs `sizeOf` bytes of room. Throws `bad_message` for a value that does not fit. */
  write(bytes: Uint8Array, start: number, payloadSize: number, id: number, header: HeaderFields | undefined): void;
}

const runtime = {
  bad(reason: string): never {
    throw peerError('bad_header', reason);
  },
  misfit({ text, largest }: IntegerItem, value: unknown): never {
    const shown = typeof value === 'number' ? value : `a ${typeof value}`;
    throw new TagwireError('bad_message', `the header's ${text} holds 0 to ${largest}, not ${shown}`);
  },
  varintSize,
  /** A varint that counts itself. */
  withOwnSize: (size: number): number => size + varintSize(size + varintSize(size)),
};

const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index);
const shiftOf = ({ kind, width }: IntegerItem, index: number): number =>
  8 * (kind === 'le' ? index : width - 1 - index);

const bad = (reason: string): string => `bad(${JSON.stringify(reason)})`;

function emitRead(item: Item, v: string): string {
  const next = 'b.getUint8(p++)';
  const more = 'if (p >= e) return false;';
  if (item.kind === 'constant') {
    const wrong = bad(`the header lacks the constant bytes ${item.text}`);
    return item.bytes.map((byte) => `${more} if (${next} !== ${byte}) ${wrong};`).join('\n');
  }
  if (item.kind === 'ascii') {
    const wrong = bad(`the header's ${item.text} holds a byte that is not a digit`);
    return `let ${v} = 0; ${`${more} if ((x = ${next} - 48) >>> 0 > 9) ${wrong}; ${v} = ${v} * 10 + x;`.repeat(item.width)}`;
  }
  if (item.kind === 'varint') {
    return `${more} let ${v} = ${next};
      if (${v} > 127) {
        ${v} &= 127;
        for (let shift = 7; ; shift += 7) {
          ${more} x = ${next};
          if (shift === 28 && x > 15) ${bad(`the header's ${item.text} does not end within 32 bits`)};
          ${v} = (${v} | ((x & 127) << shift)) >>> 0;
          if (x < 128) break;
        }
      }`;
  }
  const bytes = range(item.width).map((index) => `(b.getUint8(p + ${index}) << ${shiftOf(item, index)})`);
  const value = item.width === 4 ? `b.getUint32(p, ${item.kind === 'le'})` : `(${bytes.join(' | ')}) >>> 0`;
  return `if (p + ${item.width} > e) return false; const ${v} = ${value}; p += ${item.width};`;
}

function emitWrite(item: Item, index: number): string {
  if (item.kind === 'constant') return item.bytes.map((byte) => `b[p++] = ${byte};`).join(' ');
  const v = `v${index}`;
  const check = `if (!(Number.isInteger(${v}) && ${v} >= 0 && ${v} <= ${item.largest})) misfit(items[${index}], ${v});`;
  if (item.kind === 'varint') return `${check} for (x = ${v}; x > 127; x >>>= 7) b[p++] = x | 128; b[p++] = x;`;
  const byte = (at: number): string =>
    item.kind === 'ascii'
      ? `48 + (Math.floor(${v} / ${10 ** (item.width - 1 - at)}) % 10)`
      : `${v} >>> ${shiftOf(item, at)}`;
  return [check, ...range(item.width).map((at) => `b[p++] = ${byte(at)};`)].join(' ');
}

function compile(text: string): Layout {
  const items = parseItems(text);
  const indexOf = (names: string[]): number => items.findIndex((item) => 'name' in item && names.includes(item.name));
  const [length, type] = [indexOf(LENGTH_NAMES), indexOf(['type'])];
  const lengthItem = items[length] as IntegerItem;
  const extras = items.filter((item, at): item is IntegerItem => 'name' in item && at !== length && at !== type);
  const local = (item: Item): string => `v${items.indexOf(item)}`;
  const sizeOf = (some: Item[]): string =>
    ['0', ...some.map((item) => (item.kind === 'varint' ? `varintSize(${local(item)})` : item.width))].join(' + ');

  const counted = {
    len: 'size',
    rest: `size + ${sizeOf(items.slice(length + 1))}`,
    total:
      lengthItem.kind === 'varint'
        ? `withOwnSize(size + ${sizeOf(items.toSpliced(length, 1))})`
        : `size + ${sizeOf(items)}`,
  }[lengthItem.name];
  const values = `${type < 0 ? '' : `const v${type} = id;`}
    ${extras.map((item) => `const ${local(item)} = header?.[${JSON.stringify(item.name)}] ?? 0;`).join('\n')}
    const v${length} = ${counted};`;
  const own = { len: '0', rest: 'p - afterLength', total: 'p - s' }[lengthItem.name];
  const tooSmall = `the header's ${lengthItem.text} is smaller than the header bytes that it counts`;
  const read = `
    const b = chunk.view;
    let p = s, x;
    ${items.map((item, at) => emitRead(item, `v${at}`) + (at === length ? 'const afterLength = p;' : '')).join('\n')}
    const size = v${length} - (${own});
    if (size < 0) ${bad(tooSmall)};
    into.headerSize = p - s;
    into.payloadSize = size;
    into.id = ${type < 0 ? 0 : `v${type}`};
    into.header = ${extras.length > 0 ? `{ ${extras.map((item) => `${JSON.stringify(item.name)}: ${local(item)}`)} }` : 'undefined'};
    return true;`;

  const functions = new Function(
    'runtime',
    'items',
    `'use strict';
    const { ${Object.keys(runtime)} } = runtime;
    return {
      read(chunk, s, e, into) { ${read} },
      sizeOf(size, id, header) { ${values} return ${sizeOf(items)}; },
      write(b, p, size, id, header) { let x; ${values} ${items.map(emitWrite).join('\n')} },
    };`,
  )(runtime, items) as Pick<Layout, 'read' | 'sizeOf' | 'write'>;

  return {
    text: items.map((item) => item.text.replace(/\s/g, '')).join(','),
    magic: items[0].kind === 'constant' ? Uint8Array.from(items[0].bytes) : undefined,
    typed: type >= 0,
    extras,
    leastSize: items.reduce((sum, item) => sum + item.width, 0),
    ...functions,
  };
}

const compiled = new Map<string, Layout>();

/** The layout for a layout string or a preset's name. Throws `bad_layout`. */
export function layoutOf(text: string): Layout {
  const layout = compiled.get(text) ?? compile(text);
  if (compiled.size < 1024) compiled.set(text, layout);
  return layout;
}

/** The shortest way to ask for a layout: its preset's name, if it has one. */
export function nameOfLayout({ text }: HeaderReader): string {
  return [...PRESETS].find(([, preset]) => preset === text)?.[0] ?? text;
}
