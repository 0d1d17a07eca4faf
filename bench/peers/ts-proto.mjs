// A loop over the decoders that ts-proto generates.
import { handlerFor, obey, settings } from '../lib/child.mjs';
import { WORKLOADS } from '../lib/workloads.mjs';
import { serveFrames } from './frame-loop.mjs';

const workload = WORKLOADS[settings.workload];
const generated = await import(`../.cache/ts-proto/${workload.file.replace('.proto', '.js')}`);
const types = workload.types.map((name) => generated[name.split('.').at(-1)]);
const handle = handlerFor(workload.weigh);

await obey({
  port: await serveFrames((id, bytes, start, end) => handle(types[id - 1].decode(bytes.subarray(start, end)))),
});
