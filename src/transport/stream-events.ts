// A stream's events, passed on to its link. The listeners are shared, since closures would weigh on idle connections.
import type { Duplex } from 'node:stream';
import type { Link } from './link.js';

const LINK = Symbol('link');
type Linked = Duplex & { [LINK]?: Link | undefined };

function data(this: Linked, chunk: unknown): void {
  const link = this[LINK] as Link;
  if (Buffer.isBuffer(chunk)) link.intake.push(chunk);
  else if (chunk instanceof Uint8Array) link.intake.push(Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length));
  else link.cut('bad_header', new TypeError('the stream gave something other than bytes; set no encoding on it'));
  link.afterRead();
}

function drain(this: Linked): void {
  this[LINK]?.outbox.flush();
}

function end(this: Linked): void {
  this[LINK]?.onEnd();
}

function finish(this: Linked): void {
  this[LINK]?.onFinish();
}

function error(this: Linked, cause: Error): void {
  this[LINK]?.onError(cause);
}

function close(this: Linked): void {
  this[LINK]?.onClose();
}

export function listenTo(stream: Linked, link: Link): void {
  stream[LINK] = link;
  stream.allowHalfOpen = true;
  stream.on('data', data).on('drain', drain).on('end', end).on('finish', finish).on('error', error).on('close', close);
  if (stream.destroyed) process.nextTick(() => link.onClose());
  else if (stream.readableEnded) process.nextTick(() => link.onEnd());
  if (!link.intake.paused) stream.resume();
  else stream.pause();
}

/** The error listener stays, so that a late error cannot end the process. */
export function stopListening(stream: Linked): void {
  stream[LINK] = undefined;
  stream.off('data', data);
}
