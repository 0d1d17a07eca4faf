// A protobufjs loop: `decode` on a view of each payload, or with `oneReader` through one Reader for each chunk.
import protobuf from 'protobufjs';
import { handlerFor, obey, settings } from '../lib/child.mjs';
import { reflect } from '../lib/frames.mjs';
import { WORKLOADS } from '../lib/workloads.mjs';
import { serveFrames } from './frame-loop.mjs';

const workload = WORKLOADS[settings.workload];
const types = reflect(workload);
const handle = handlerFor(workload.weigh);
let reader = protobuf.Reader.create(Buffer.alloc(0));

function plain(id, bytes, start, end) {
  handle(types[id - 1].decode(bytes.subarray(start, end)));
}

function withOneReader(id, bytes, start, end) {
  if (reader.buf !== bytes) reader = protobuf.Reader.create(bytes);
  reader.pos = start;
  handle(types[id - 1].decode(reader, end - start));
}

await obey({ port: await serveFrames(settings.oneReader ? withOneReader : plain) });
