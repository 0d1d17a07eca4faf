// Encrypts each frame with AES-256-GCM under a shared secret, for a device that has a cipher and no TLS.
//
//   once, from each side:  | salt: 16 bytes |
//   then:                  | length of the rest: u32be | type id: u32be | payload | tag: 16 bytes |
//                                                      '------- encrypted --------'
//
// Each direction's key comes from the secret and its salt, and a frame's nonce is its number. So a frame cannot be
// changed, repeated, reordered or sent back. A whole recorded connection can be played again: where you can, use TLS.
import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import type { FramingFactory } from 'tagwire';

const SALT_BYTES = 16;
const TAG_BYTES = 16;

/** The key and the nonce for each of one direction's frames, in turn. */
function keysOf(secret: Uint8Array, salt: Uint8Array, sender: string): () => [key: Buffer, nonce: Buffer] {
  const key = Buffer.from(hkdfSync('sha256', secret, salt, sender, 32));
  let count = 0n;
  return () => {
    const nonce = Buffer.alloc(12);
    nonce.writeBigUInt64BE(count++, 4);
    return [key, nonce];
  };
}

export function encrypted(secret: Uint8Array): FramingFactory {
  return ({ side }) => {
    let nextIn: ReturnType<typeof keysOf> | undefined;
    let nextOut: ReturnType<typeof keysOf> | undefined;
    return {
      measure(bytes) {
        if (nextIn === undefined) return SALT_BYTES;
        return bytes.length < 4 ? undefined : 4 + bytes.readUInt32BE(0);
      },

      unpack(frame) {
        if (nextIn === undefined) {
          nextIn = keysOf(secret, frame, side === 'server' ? 'client' : 'server');
          return undefined;
        }
        if (frame.length < 8 + TAG_BYTES) throw new Error(`a frame of ${frame.length} bytes is too short`);
        const decipher = createDecipheriv('aes-256-gcm', ...nextIn()).setAuthTag(frame.subarray(-TAG_BYTES));
        const plain = Buffer.concat([decipher.update(frame.subarray(4, -TAG_BYTES)), decipher.final()]);
        return { type: plain.readUInt32BE(0), payload: plain.subarray(4) };
      },

      pack({ id, typeName, payload }) {
        // Before any state changes, since a frame that is refused is never sent.
        if (id === undefined) throw new Error(`${typeName} has no id`);
        const salt = randomBytes(nextOut === undefined ? SALT_BYTES : 0);
        nextOut ??= keysOf(secret, salt, side);
        const head = Buffer.alloc(8);
        head.writeUInt32BE(4 + payload.length + TAG_BYTES, 0);
        head.writeUInt32BE(id, 4);
        const cipher = createCipheriv('aes-256-gcm', ...nextOut());
        const body = [cipher.update(head.subarray(4)), cipher.update(payload), cipher.final()];
        return Buffer.concat([salt, head.subarray(0, 4), ...body, cipher.getAuthTag()]);
      },
    };
  };
}
