import { loadSchema } from 'tagwire';

const schema = await loadSchema({ proto: new URL('../support/messages.proto', import.meta.url) });

export const [Login, Note, Reading, Metric, Ping, Oops] = ['Login', 'Note', 'Reading', 'Metric', 'Ping', 'Oops'].map(
  schema.type,
);
export const silent = { debug() {}, info() {}, warn() {}, error() {} };
