import { loadSchema } from 'tagwire';

const schema = await loadSchema({ proto: new URL('../support/messages.proto', import.meta.url) });

export const [Login, Note, Reading, Metric, Ping] = ['Login', 'Note', 'Reading', 'Metric', 'Ping'].map(schema.type);
export const silent = { debug() {}, info() {}, warn() {}, error() {} };
