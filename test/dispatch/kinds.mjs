// Payloads of kinds.proto that take the most memory for their size, one for each kind of field.
import { loadSchema } from 'tagwire';

export const Kinds = (await loadSchema({ proto: new URL('kinds.proto', import.meta.url), ids: { Kinds: 1 } })).type(
  'Kinds',
);

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const MAKERS = {
  'one-byte longs': (size) => ({ longs: times(size, () => 1n) }),
  'two-byte longs': (size) => ({ longs: times(size / 2, () => 1000n) }),
  ints: (size) => ({ ints: times(size, () => 1) }),
  flags: (size) => ({ flags: times(size, () => true) }),
  texts: (size) => ({ texts: times(size / 4, (n) => String(10 + (n % 90))) }),
  blobs: (size) => ({ blobs: times(size / 4, () => new Uint8Array(2)) }),
  empties: (size) => ({ empties: times(size / 2, () => ({})) }),
  wides: (size) => ({ wides: times(size / 2, () => ({})) }),
  table: (size) => ({ table: new Map(times(size / 8, (n) => [n, 1000n])) }),
  names: (size) => ({ names: new Map(times(size / 10, (n) => [n.toString(36), {}])) }),
  struct: (size) => ({ struct: Object.fromEntries(times(size / 16, (n) => [n.toString(36), {}])) }),
  'wide text': (size) => ({ text: `${'x'.repeat(size)}€` }),
  blob: (size) => ({ blob: new Uint8Array(size) }),
};

export const KINDS = [...Object.keys(MAKERS), 'unknown fields'];

/** A frame of about `size` bytes. */
export function frameOf(kind, size) {
  const payload = kind in MAKERS ? Kinds.encode(MAKERS[kind](size)) : Buffer.alloc(size, Buffer.of(0x3a, 2, 0x78, 1));
  const header = Buffer.alloc(8);
  header.writeUInt32BE(payload.length);
  header.writeUInt32BE(1, 4);
  return Buffer.concat([header, payload]);
}
