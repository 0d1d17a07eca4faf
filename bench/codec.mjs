// `node bench/codec.mjs`: the interpreted codec, which a page has, beside the compiled one in the same run.
import { ZombieSighting } from 'tagwire/zombie';
import * as compiled from '../dist/codec/engine.js';
import * as interpreted from '../dist/codec/interpreter/index.js';
import { Chunk, state } from '../dist/codec/read.js';
import { Writer } from '../dist/codec/writer.js';
import { infoOf } from '../dist/schema/message-type.js';

const { shape } = infoOf(ZombieSighting);
const message = new ZombieSighting({ name: 'Kevin', longitude: -71.06, latitude: 42.36, description: 'By the pier' });
const { bytes, view } = new Chunk(ZombieSighting.encode(message));
const writer = new Writer(256);

const WORK = {
  decode({ decoderOf }) {
    const decode = decoderOf(shape);
    return () => {
      state.objects = 10;
      state.bytes = 0;
      return decode(bytes, view, 0, bytes.length, 0, 0, undefined);
    };
  },
  encode({ encoderOf }) {
    const encode = encoderOf(shape);
    return () => {
      writer.truncate(0);
      encode(writer, message, 0);
    };
  },
};

/** Messages for each CPU-second, in the best of five runs. */
function rateOf(action, count = 500_000) {
  const seconds = Array.from({ length: 5 }, () => {
    const before = process.cpuUsage();
    for (let index = 0; index < count; index++) globalThis.kept = action();
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1e6;
  });
  return count / Math.min(...seconds);
}

for (const [name, work] of Object.entries(WORK)) {
  const [fast, slow] = [compiled, interpreted].map((engine) => rateOf(work(engine)));
  console.log(
    `${name}: interpreted ${(slow / 1e6).toFixed(2)} million a CPU-second, ${(slow / fast).toFixed(2)} of compiled`,
  );
}
