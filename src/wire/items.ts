// A layout string lists a header's items in wire order: `0x94c3,len:u16be,type:varint,seq:u8`.
import { suggest, TagwireError } from '../errors.js';

export const DEFAULT_LAYOUT = 'len:u32be,type:u32be';

export const PRESETS: ReadonlyMap<string, string> = new Map([
  ['default', DEFAULT_LAYOUT],
  ['ascii', 'len:ascii4'],
  ['delimited', 'len:varint'],
  ['length', 'len:u32be'],
  ['esphome', '0x00,len:varint,type:varint'],
  ['mumble', 'type:u16be,len:u32be'],
  ['mysqlx', 'rest:u32le,type:u8'],
  ['riak', 'rest:u32be,type:u8'],
  ['meshtastic', '0x94c3,len:u16be'],
  ['zinx', 'type:u32be,len:u32be'],
  ['leaf', 'rest:u16be,type:u16be'],
  ['goim', 'total:u32be,0x0010,ver:u16be,type:u32be,seq:u32be'],
]);

export interface IntegerItem {
  readonly kind: 'be' | 'le' | 'ascii' | 'varint';
  /** As the user wrote it, for errors. */
  readonly text: string;
  readonly name: string;
  /** Its bytes; for a varint, the fewest. */
  readonly width: number;
  readonly largest: number;
}

export interface ConstantItem {
  readonly kind: 'constant';
  readonly text: string;
  readonly width: number;
  readonly bytes: number[];
}

export type Item = IntegerItem | ConstantItem;

export const LENGTH_NAMES = ['len', 'rest', 'total'];
const INTEGERS = ['u8', 'u16be', 'u16le', 'u24be', 'u24le', 'u32be', 'u32le', 'varint'];

/** The items of a layout string or a preset. A wrong one is refused with the item at fault. */
export function parseItems(layout: string): Item[] {
  const refuse = (reason: string): never => {
    throw new TagwireError('bad_layout', `layout ${JSON.stringify(layout)}: ${reason}`);
  };
  const text = PRESETS.get(layout.trim()) ?? layout;
  if (!/[:,]|^\s*0x/i.test(text)) {
    refuse(`there is no such preset${suggest(text, PRESETS.keys()) || `; use ${[...PRESETS.keys()].join(', ')}`}`);
  }
  const parts = text.split(',');
  if (parts.length > 32) refuse('a header may have 32 items at most');
  const items = parts.map((part) =>
    parseItem(part.trim(), (reason) => refuse(`the item ${JSON.stringify(part.trim())} ${reason}`)),
  );
  const seen = new Map<string, string>();
  for (const item of items) {
    if (item.kind === 'constant') continue;
    const role = LENGTH_NAMES.includes(item.name) ? 'len' : item.name;
    if (seen.has(role)) refuse(`the item "${item.text}" repeats "${seen.get(role)}"; keep one`);
    seen.set(role, item.text);
  }
  if (!seen.has('len')) refuse('no item gives the length; add len:INT, rest:INT or total:INT');
  return items;
}

function parseItem(text: string, refuse: (reason: string) => never): Item {
  if (/^0x/i.test(text)) {
    if (!/^0x([0-9a-f]{2}){1,32}$/i.test(text)) refuse('must be 1 to 32 bytes, with two hex digits for each');
    const bytes = (text.slice(2).match(/../g) as string[]).map((pair) => Number.parseInt(pair, 16));
    return { kind: 'constant', text, width: bytes.length, bytes };
  }
  const [, name, integer] = /^([a-z]\w*)\s*:\s*(\w+)$/i.exec(text) ?? refuse('must be NAME:INT or 0xHEX');
  const role = name.toLowerCase();
  if (role !== name && [...LENGTH_NAMES, 'type'].includes(role)) refuse(`must be spelt ${role}:${integer}`);
  if (name in Object.prototype) refuse('needs another name');
  if (/^ascii([1-9]|10)$/.test(integer)) {
    const width = Number(integer.slice(5));
    return { kind: 'ascii', text, name, width, largest: 10 ** width - 1 };
  }
  if (!INTEGERS.includes(integer)) {
    const hint = /^u(16|24|32)$/.test(integer) ? `; say which byte order: ${integer}be or ${integer}le` : '';
    refuse(`has an unknown integer${hint || `; use ${INTEGERS.join(', ')} or ascii1 to ascii10`}`);
  }
  if (integer === 'varint') return { kind: 'varint', text, name, width: 1, largest: 0xffffffff };
  const bits = Number.parseInt(integer.slice(1), 10);
  return { kind: integer.endsWith('le') ? 'le' : 'be', text, name, width: bits / 8, largest: 2 ** bits - 1 };
}
