// WebSockets through `ws`, which is an optional peer.
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { ignore, peerError, printable, TagwireError, toError } from '../../errors.js';
import { closeError, connectFailed, textMessage } from '../websocket.js';
import type { Dial } from './dial.js';

/** tagwire joins small frames into messages of up to this size, whatever the limit on a frame. */
const JOINED_BYTES = 128 * 1024;
/** How long a peer that is refused has to read why. */
const LINGER_MS = 800;
const CLOSE_CODES: Record<string, number> = { bad_websocket: 1003, frame_timeout: 1008, frame_too_large: 1009 };

export type Ws = Pick<typeof import('ws'), 'WebSocket' | 'WebSocketServer'>;

/** Also looks in the current folder's project: a global or `npx` copy of tagwire cannot see its packages otherwise. */
export async function loadWs(): Promise<Ws> {
  try {
    return await import('ws').catch(() => createRequire(resolve('index.js'))('ws'));
  } catch (cause) {
    const message = 'WebSockets on Node need the ws package; install it with: npm install ws';
    throw new TagwireError('missing_package', message, { cause });
  }
}

export function wsOptionsOf(maxFrameBytes: number) {
  const maxPayload = Math.min(maxFrameBytes + JOINED_BYTES, 2 ** 31 - 1);
  return { maxPayload, perMessageDeflate: false, autoPong: false };
}

/** A WebSocket's binary messages, as bytes. Unlike ws's own stream, it refuses text, and closes when its socket does. */
export class WebSocketStream extends Duplex {
  readonly #socket: WebSocket;
  readonly #reportsDrops: boolean;

  /** With `reportsDrops`, a write after the other side's close is an error, as on TCP. */
  constructor(socket: WebSocket, reportsDrops: boolean) {
    super({ autoDestroy: false });
    this.#socket = socket;
    this.#reportsDrops = reportsDrops;
    this.on('error', ignore);
    socket.on('message', (data: Buffer, isBinary) => {
      if (this.destroyed) return;
      if (!isBinary) this.destroy(textMessage());
      else if (data.length > 0 && !this.push(data)) socket.pause();
    });
    // A peer that pings and does not read would pile the pongs up. RFC 6455 lets them be skipped.
    socket.on('ping', (data) => socket.bufferedAmount < 2 * JOINED_BYTES && socket.pong(data));
    socket.on('error', (error: NodeJS.ErrnoException) => {
      const tooLarge =
        'a WebSocket message is over limits.maxFrameBytes by more than 128 KiB; cut it into smaller ones';
      if (/^WS_ERR_UNSUPPORTED_.*_LENGTH$/.test(error.code ?? '')) this.destroy(peerError('frame_too_large', tooLarge));
      else this.destroy(peerError('bad_websocket', error.message));
    });
    socket.on('close', (code, reason) => this.#onClose(closeError(code, reason.toString())));
  }

  #onClose(error: Error | undefined): void {
    if (error !== undefined || this.destroyed) return void this.destroy(error);
    // A paused reader is given the rest now, so that it sees the end, and learns that nothing more can be sent.
    this.once('end', () => this.destroy()).push(null);
    const finish = (): void => {
      while (this.read() !== null);
    };
    if (this.listenerCount('data') > 0) finish();
  }

  override _read(): void {
    this.#socket.resume();
  }

  override _write(bytes: Uint8Array, _encoding: string, done: (error?: Error) => void): void {
    this.#socket.send(bytes, (error) =>
      done(error && this.#reportsDrops ? Object.assign(error, { syscall: 'write' }) : undefined),
    );
  }

  override _final(done: () => void): void {
    this.#socket.close(1000);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    const socket = this.#socket;
    if (error instanceof TagwireError) {
      socket.close(CLOSE_CODES[error.code] ?? 1013, error.message.slice(0, 123));
      socket.resume();
      setTimeout(() => socket.terminate(), LINGER_MS).unref();
    } else socket.terminate();
    done(error);
  }
}

/** The client's handshake, over the socket that `dial` opens. */
export function webSocketDialer(url: URL, dial: Dial, maxFrameBytes: number): Dial {
  return async (signal) => {
    const { WebSocket } = await loadWs();
    const stream = await dial(signal);
    let abort = ignore;
    try {
      return await new Promise<Duplex>((resolve, reject) => {
        abort = () => reject(signal.reason);
        signal.throwIfAborted();
        signal.addEventListener('abort', abort);
        const socket = new WebSocket(url, { ...wsOptionsOf(maxFrameBytes), createConnection: () => stream as never });
        socket.on('open', () => resolve(new WebSocketStream(socket, true)));
        socket.on('error', (cause) => {
          reject(new Error(`${cause.message}; check that the server listens with websocket`, { cause }));
        });
        socket.on('unexpected-response', (_request, response) => {
          const refuse = (body = ''): void =>
            reject(new Error(`the server answered HTTP ${response.statusCode} ${body}`.slice(0, 300).trim()));
          response.setEncoding('utf8').on('error', ignore).once('data', refuse).once('close', refuse);
        });
      });
    } catch (thrown) {
      stream.destroy();
      throw connectFailed(url, printable(toError(thrown).message), thrown);
    } finally {
      signal.removeEventListener('abort', abort);
    }
  };
}
