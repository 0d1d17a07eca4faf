import type { Socket } from 'node:net';
import { peerError } from '../errors.js';
import { acceptTls, type TlsIdentity } from '../platform/node/tls.js';
import { opensWith, opensWithHttp, PROXY_V1, PROXY_V2, showBytes } from '../wire/diagnose.js';
import type { Origin } from './connection.js';
import { parseProxyHeader } from './proxy-header.js';

/** Reads until `parse` has a result, and puts back the bytes past its `size`. */
function readOpening<T extends { size: number }>(socket: Socket, parse: (bytes: Buffer) => T | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    let bytes: Buffer = Buffer.alloc(0);
    const stop = (): Socket => socket.off('data', onData).off('end', onEnd).off('close', onEnd).pause();
    const onEnd = (): void => {
      stop();
      const cutShort = `the input ended within the handshake, after the bytes ${showBytes(bytes)}`;
      reject(bytes.length === 0 ? peerError('end', 'nothing was sent') : peerError('truncated_frame', cutShort));
    };
    const onData = (chunk: Buffer): void => {
      bytes = Buffer.concat([bytes, chunk]);
      try {
        const result = parse(bytes);
        if (result === undefined) return;
        stop();
        if (result.size < bytes.length) socket.unshift(bytes.subarray(result.size));
        resolve(result);
      } catch (thrown) {
        stop();
        reject(thrown);
      }
    };
    if (socket.destroyed || socket.readableEnded) onEnd();
    else socket.on('data', onData).on('end', onEnd).on('close', onEnd).resume();
  });
}

/** OpenSSL's own errors would name neither the bytes nor the cause. */
function expectHello(bytes: Buffer): { size: 0 } {
  if (bytes[0] === 0x16) return { size: 0 };
  const cause = opensWithHttp(bytes)
    ? 'this is plain HTTP'
    : opensWith(bytes, PROXY_V1) || opensWith(bytes, PROXY_V2)
      ? 'a balancer sends a PROXY header; set proxyProtocol (--proxy-protocol)'
      : 'the client is not using TLS; turn it on there (--tls), or listen without it';
  throw peerError('tls_failed', `this port expects TLS. The bytes start ${showBytes(bytes)}. Likely cause: ${cause}`);
}

/** Takes a new socket through PROXY and TLS, and fills in `origin`. Rejects with the reason to close it. */
export async function shakeHands(
  socket: Socket,
  origin: Origin,
  proxyProtocol: boolean,
  identity: TlsIdentity | undefined,
): Promise<Socket> {
  if (proxyProtocol) Object.assign(origin, (await readOpening(socket, parseProxyHeader)).source);
  if (identity === undefined) return socket;
  await readOpening(socket, expectHello);
  const { secure, certificate } = await acceptTls(socket, identity);
  Object.assign(origin, { certificate });
  return secure;
}
