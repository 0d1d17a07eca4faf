// A framing in the style of Hadoop's and HBase's. A client opens with a preamble, and then both sides send:
//
//   | length of the rest: u32be | length of the header: u16be | a CallHeader | the message |
import { type FramingFactory, loadSchema } from 'tagwire';

export const schema = await loadSchema({
  proto: new URL('header.proto', import.meta.url),
  replies: { Get: 'Value' },
});
const CallHeader = schema.type('CallHeader');

/** A name and a version. */
const PREAMBLE = Buffer.from('DEMO\x01');

const withPreamble: FramingFactory = ({ side }) => {
  let awaitsPreamble = side === 'server';
  let owesPreamble = side === 'client';
  return {
    echo: { callId: 0xffffffff },

    measure(bytes) {
      if (awaitsPreamble) return PREAMBLE.length;
      return bytes.length < 4 ? undefined : 4 + bytes.readUInt32BE(0);
    },

    unpack(frame) {
      if (awaitsPreamble) {
        if (!frame.equals(PREAMBLE)) throw new Error('the preamble is not that of DEMO, version 1');
        awaitsPreamble = false;
        return undefined;
      }
      const start = frame.length < 6 ? Infinity : 6 + frame.readUInt16BE(4);
      if (start > frame.length) throw new Error('the header is longer than its frame');
      const { callId, typeName } = CallHeader.decode(frame.subarray(6, start));
      return { type: typeName, header: { callId }, payload: frame.subarray(start) };
    },

    pack({ typeName, payload, header }) {
      const encoded = CallHeader.encode({ callId: header?.callId, typeName });
      const lengths = Buffer.alloc(6);
      lengths.writeUInt32BE(2 + encoded.length + payload.length, 0);
      lengths.writeUInt16BE(encoded.length, 4);
      const opening = owesPreamble ? [PREAMBLE] : [];
      owesPreamble = false;
      return Buffer.concat([...opening, lengths, encoded, payload]);
    },
  };
};

export default withPreamble;
