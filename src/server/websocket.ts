// The server's side of a WebSocket: the upgrade, the origins, and the limits on a message that has partly come.
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { clock } from '#platform';
import { checkKeys, peerError, printable, TagwireError } from '../errors.js';
import { WebSocketStream, type Ws, wsOptionsOf } from '../platform/node/websocket.js';
import type { Timer } from '../platform/types.js';
import { opensWithHttp, showBytes } from '../wire/diagnose.js';
import type { Limits } from './limits.js';
import type { WebSocketOptions } from './listener.js';
import { readOpening } from './opening.js';
import { proxyHintOf } from './proxy-header.js';

type UpgradeRequest = Pick<IncomingMessage, 'method' | 'url' | 'headers'> & { size: number };

/** As Node's HTTP server. */
const MOST_HEAD_BYTES = 16 * 1024;
/** A ping or a pong from a client has two bytes of header and a mask. */
const CONTROL_HEADER_BYTES = 6;

function normalizeOrigin(text: unknown): string {
  if (text === '*') return text;
  const url = typeof text === 'string' && URL.canParse(text.trim()) ? new URL(text.trim()) : undefined;
  const isBare = url?.host && !url.host.includes('*') && !/^wss?:/.test(url.protocol) && url.pathname.length <= 1;
  if (isBare) return `${url.protocol}//${url.host}`;
  const form = "a page's scheme, host and port alone, such as https://app.example or http://localhost:5173";
  throw new TagwireError('bad_option', `each of websocket.origins must be ${form}, not ${JSON.stringify(text)}`);
}

export function originsOf(options: WebSocketOptions): ReadonlySet<string> {
  if (typeof options === 'object') checkKeys(options, ['origins'], 'websocket');
  if (Array.isArray(options.origins)) return new Set(options.origins.map(normalizeOrigin));
  const example = "websocket: { origins: ['https://app.example'] }";
  throw new TagwireError('bad_option', `any web page can dial a WebSocket, so list those that may: ${example}`);
}

function notHttp(bytes: Buffer): TagwireError {
  const cause =
    bytes[0] === 0x16
      ? 'the client uses wss://; listen with tls, or connect to ws://'
      : (proxyHintOf(bytes) ??
        'the client sends plain frames; connect with a url, or listen a second time without websocket');
  return peerError(
    'bad_websocket',
    `this port expects a WebSocket. The bytes start ${showBytes(bytes)}. Likely cause: ${cause}`,
  );
}

/** Undefined until the whole head is there. Nothing but one upgrade is served, so no more of HTTP is needed. */
function parseRequest(bytes: Buffer): UpgradeRequest | undefined {
  if (opensWithHttp(bytes.subarray(0, 16)) === false) throw notHttp(bytes);
  const end = bytes.subarray(0, MOST_HEAD_BYTES).indexOf('\r\n\r\n');
  if (end < 0 && bytes.length < MOST_HEAD_BYTES) return undefined;
  if (end < 0) throw peerError('bad_websocket', `the upgrade request's headers are over ${MOST_HEAD_BYTES} bytes`);
  const [first, ...lines] = bytes.toString('latin1', 0, end).split('\r\n');
  const [method, url] = first.split(' ');
  const headers: Record<string, string> = Object.create(null);
  for (const line of lines) {
    const colon = line.indexOf(':');
    const [name, value] = [line.slice(0, colon).toLowerCase(), line.slice(colon + 1).trim()];
    headers[name] = name in headers ? `${headers[name]}, ${value}` : value;
  }
  return { method, url, headers, size: end + 4 };
}

/** Tells the peer why, and then throws that. */
async function refuse(socket: Socket, status: string, error: TagwireError): Promise<never> {
  const body = `${error.message}\n`;
  const head = [
    `HTTP/1.1 ${status}`,
    'Connection: close',
    'Upgrade: websocket',
    'Sec-WebSocket-Version: 13',
    'Content-Type: text/plain; charset=utf-8',
    'X-Content-Type-Options: nosniff',
    `Content-Length: ${Buffer.byteLength(body)}`,
  ];
  await new Promise<void>((sent) => socket.resume().end(`${head.join('\r\n')}\r\n\r\n${body}`, sent));
  throw error;
}

/** Turns one listener's sockets into WebSockets. */
export class Upgrader {
  readonly #server: InstanceType<Ws['WebSocketServer']>;
  readonly #origins: ReadonlySet<string>;
  readonly #limits: Limits;
  /** The bytes of each unfinished message, which ws holds where the server's budget cannot see them. */
  readonly #unfinished = new Map<Duplex, number>();
  #unfinishedBytes = 0;

  constructor(origins: ReadonlySet<string>, limits: Limits, { WebSocketServer }: Ws) {
    this.#server = new WebSocketServer({ ...wsOptionsOf(limits.maxFrameBytes), noServer: true, clientTracking: false });
    this.#origins = origins;
    this.#limits = limits;
  }

  /** Rejects with the reason to close the socket. */
  async upgrade(socket: Socket): Promise<Duplex> {
    const request = await readOpening(socket, parseRequest).catch((error: TagwireError) =>
      error.code === 'bad_websocket' ? refuse(socket, '400 Bad Request', error) : Promise.reject(error),
    );
    const { origin, upgrade } = request.headers;
    if (upgrade === undefined) {
      const why = 'this port takes only WebSockets; a proxy in front of it must pass the Upgrade header on';
      return refuse(socket, '426 Upgrade Required', peerError('http_request', why));
    }
    if (origin !== undefined && !this.#origins.has(origin) && !this.#origins.has('*')) {
      const why = `a page from ${printable(origin.slice(0, 200))} is not among websocket.origins (--websocket)`;
      return refuse(socket, '403 Forbidden', peerError('bad_origin', why));
    }
    // With no verifyClient, ws answers before it returns.
    let result = peerError('end', 'the peer left during the upgrade') as Duplex | TagwireError;
    this.#server.removeAllListeners('wsClientError').on('wsClientError', ({ message }) => {
      result = peerError('bad_websocket', `the upgrade request is malformed: ${message}`);
    });
    this.#server.handleUpgrade(request as never, socket, Buffer.alloc(0), (webSocket) => {
      result = this.#open(webSocket, socket);
    });
    return result instanceof TagwireError ? refuse(socket, '400 Bad Request', result) : result;
  }

  #open(webSocket: WebSocket, socket: Socket): Duplex {
    const stream = new WebSocketStream(webSocket, false);
    const ms = this.#limits.frameTimeoutMs;
    let timer: Timer | undefined;
    const add = (bytes: number): void => {
      if (this.#count(stream, bytes) > 0) {
        if (ms < Infinity) timer ??= clock.setTimer(late, ms, true);
      } else {
        clock.clearTimer(timer);
        timer = undefined;
      }
    };
    const late = (): void => {
      if (webSocket.isPaused) timer = clock.setTimer(late, ms, true);
      else stream.destroy(peerError('frame_timeout', `a WebSocket message was not finished within ${ms} ms`));
    };
    const onControl = (data: Buffer): void => add(-data.length - CONTROL_HEADER_BYTES);
    webSocket
      .on('message', () => add(-Infinity))
      .on('ping', onControl)
      .on('pong', onControl);
    stream.on('close', () => add(-Infinity));
    // One listener comes before ws has parsed a read, and one after.
    socket.prependListener('data', (bytes: Buffer) => stream.destroyed || this.#count(stream, bytes.length));
    socket.on('data', () => {
      add(0);
      if (this.#unfinishedBytes > this.#limits.maxBufferedBytes) this.#closeLargest();
    });
    socket.resume();
    return stream;
  }

  /** Returns the stream's new count. */
  #count(stream: Duplex, bytes: number): number {
    const before = this.#unfinished.get(stream) ?? 0;
    const now = Math.max(0, before + bytes);
    this.#unfinishedBytes += now - before;
    if (now > 0) this.#unfinished.set(stream, now);
    else this.#unfinished.delete(stream);
    return now;
  }

  /** One message may always proceed. */
  #closeLargest(): void {
    if (this.#unfinished.size < 2) return;
    const [stream, size] = [...this.#unfinished].reduce((largest, each) => (each[1] > largest[1] ? each : largest));
    this.#count(stream, -Infinity);
    const why = `unfinished WebSocket messages passed limits.maxBufferedBytes, and its ${size} bytes were the most`;
    stream.destroy(peerError('frame_too_large', why));
  }
}
