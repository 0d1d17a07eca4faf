// The ways in which the model's peers send a message, written without the code under test.
import { loadSchema } from 'tagwire';
import { framesIn, rawFrame } from '../support/sockets.js';
import { varint } from '../wire/support.js';

const schema = await loadSchema({ proto: new URL('model.proto', import.meta.url) });
const sized = (number, bytes) => Buffer.concat([Buffer.of(number * 8 + 2, ...varint(bytes.length)), bytes]);
const seqField = (seq) => Buffer.of(0x40, ...varint(seq));

/** A length, a zero where the default layout has its type, and a wrapper that ends with its `seq`. */
const wrapped = (route, wrap) => ({
  options: { layout: 'len:u32be,0x00000000', route: { ...route, echo: ['seq'] } },
  frame: (id, payload, seq) => rawFrame(0, Buffer.concat([wrap(id, payload), seqField(seq)])),
  replyOf({ payload }) {
    const at = payload.indexOf(0xee);
    return { at: payload[at + 1], seq: schema.type('Wrapper').decode(seqOnly(payload, at)).seq };
  },
});
/** What is left of a reply's wrapper without its message, which a oneof writes last and an envelope first. */
const seqOnly = (payload, at) => (payload[0] === 0x40 ? payload.subarray(0, at - 2) : payload.subarray(at + 2));

/** The `seq` is the high half of the default layout's type. */
const numbered = (layout) => ({
  options: { layout },
  frame: (id, payload, seq) => rawFrame(seq * 65_536 + id, payload),
  replyOf: ({ id, payload }) => ({ at: payload[1], seq: id >>> 16 }),
});

/** It unscrambles in place, so a frame that was unpacked twice would show. */
const scramble = (bytes) => {
  for (let at = 0; at < Math.min(3, bytes.length); at++) bytes[at] ^= 0x55;
  return bytes;
};
const framing = {
  measure: (bytes) => (bytes.length < 4 ? undefined : 8 + bytes.readUInt32BE(0)),
  unpack: (frame) => ({
    type: frame.readUInt16BE(6),
    header: { seq: frame.readUInt16BE(4) },
    payload: scramble(frame.subarray(8)),
  }),
  pack: ({ id, payload, header }) => rawFrame(header.seq * 65_536 + id, payload),
};

export const WIRES = {
  default: {
    options: {},
    frame: (id, payload, seq, isCall) =>
      isCall
        ? rawFrame(0xffff0000, Buffer.concat([Buffer.of(8, seq, 16, id), sized(3, payload)]))
        : rawFrame(id, payload),
    replyOf: ({ payload }) => ({ at: payload[1], seq: payload[1] + 1 }),
  },
  echoed: numbered('len:u32be,seq:u16be,type:u16be'),
  framing: {
    ...numbered(framing),
    frame: (id, payload, seq) => rawFrame(seq * 65_536 + id, scramble(Buffer.from(payload))),
  },
  oneof: wrapped({ oneof: schema.type('Wrapper') }, sized),
  envelope: wrapped({ envelope: schema.type('Envelope'), typeField: 'kind', payloadField: 'body' }, (id, payload) =>
    Buffer.concat([Buffer.of(8, id), sized(2, payload)]),
  ),
};

/** A reply's payload, which starts with a byte that nothing else in its frame holds. */
export const replyTo = (at) => Buffer.of(0xee, at);

export const framesOf = (chunks) => framesIn(Buffer.concat(chunks));
