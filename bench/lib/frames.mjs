// Frames made with protobufjs, so that no server is fed by its own encoder alone.
import { join } from 'node:path';
import protobuf from 'protobufjs';
import { PROTO } from './paths.mjs';
import { messagesOf } from './workloads.mjs';

/** A workload's protobufjs types, in the order of their ids. */
export function reflect({ file, types }) {
  const root = protobuf.loadSync(join(PROTO, file));
  return types.map((name) => root.lookupType(name));
}

export function frameOf(id, payload) {
  const header = Buffer.alloc(8);
  header.writeUInt32BE(payload.length, 0);
  header.writeUInt32BE(id, 4);
  return Buffer.concat([header, payload]);
}

/** Each of a workload's messages as `{ bytes, weight }`, in the default layout or `delimited`. */
export function framesOf(workload, layout) {
  const types = reflect(workload);
  return messagesOf(workload).map(({ id, message }) => {
    const type = types[id - 1];
    const value = type.fromObject(message);
    const bytes =
      layout === 'delimited' ? type.encodeDelimited(value).finish() : frameOf(id, type.encode(value).finish());
    return { bytes, weight: workload.weigh(message) };
  });
}
