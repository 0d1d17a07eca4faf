import { readFileSync } from 'node:fs';
import { loadSchema } from 'tagwire';

const schema = await loadSchema({ proto: new URL('../support/messages.proto', import.meta.url) });

export const [Login, Note, Reading, Metric, Ping, Oops] = ['Login', 'Note', 'Reading', 'Metric', 'Ping', 'Oops'].map(
  schema.type,
);
export const silent = { debug() {}, info() {}, warn() {}, error() {} };
export const DEVICE_LAYOUT = 'cobs,type:u8,seq:u16be,payload,crc:u32le=crc32';
export const pem = (name) => readFileSync(new URL(`../support/certs/${name}`, import.meta.url), 'utf8');
