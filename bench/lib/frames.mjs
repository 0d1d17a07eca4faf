// Frames made with protobufjs, so that no server is fed by its own encoder alone.
import { join } from 'node:path';
import protobuf from 'protobufjs';
import { inCobs, withCrc } from './checked.mjs';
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

export const CALL = 0xffff0000;

/** Each of a workload's messages as `{ bytes, weight }`. A wrapper's `seq` adds to the weight. */
export function framesOf(workload, layout) {
  const types = reflect(workload);
  const [Wrapper, Envelope, Call] = reflect({
    file: 'bench.proto',
    types: ['bench.Wrapper', 'bench.Envelope', 'bench.Call'],
  });
  return messagesOf(workload).map(({ id, message }, index) => {
    const type = types[id - 1];
    const value = type.fromObject(message);
    const payload = type.encode(value).finish();
    const seq = 1 + (index % 10_000);
    const framings = {
      delimited: () => type.encodeDelimited(value).finish(),
      crc16: () => withCrc(frameOf(id, payload)),
      cobs: () => inCobs(withCrc(Buffer.concat([Buffer.of(id), payload]))),
      oneof: () => frameOf(0, Wrapper.encode({ seq, [type.name.toLowerCase()]: value }).finish()),
      envelope: () => frameOf(0, Envelope.encode({ seq, kind: id, body: payload }).finish()),
      calls: () => frameOf(CALL, Call.encode({ callId: index + 1, typeId: id, payload }).finish()),
    };
    const weight = workload.weigh(message) + (layout === 'oneof' || layout === 'envelope' ? seq : 0);
    return { bytes: framings[layout]?.() ?? frameOf(id, payload), weight };
  });
}
