import type { Bytes, Platform } from '../types.js';

const [encoder, decoder] = [new TextEncoder(), new TextDecoder('utf-8', { ignoreBOM: true })];
const strictDecoder = new TextDecoder('utf-8', { fatal: true });
const tagOf = (value: unknown): string => Object.prototype.toString.call(value);

/** A message, since a timer waits 4 ms once nested, and far longer in a hidden tab. */
function nextTurn(callback: () => void): void {
  const { port1, port2 } = new MessageChannel();
  port1.addEventListener('message', () => {
    port1.close();
    callback();
  });
  port1.start();
  port2.postMessage(undefined);
}

const web: Platform = {
  clock: {
    now: () => performance.now(),
    setTimer: (callback, ms) => setTimeout(callback, ms),
    clearTimer: (timer) => clearTimeout(timer as number),
    nextTurn,
    endOfTick: (callback) => queueMicrotask(callback),
    afterMicrotasks: nextTurn,
  },
  defaultLogger: {
    debug() {},
    info() {},
    warn: (fields, message) => console.warn('tagwire: %s', message, fields),
    error: (fields, message) => console.error('tagwire: %s', message, fields),
  },
  allocate: (size) => new Uint8Array(size) as Bytes,
  asBytes: (bytes) => bytes as Bytes,
  viewOf: (memory, offset, length) => new Uint8Array(memory, offset, length) as Bytes,
  copyBytes(source, start, end, target, at) {
    const part = source.subarray(start, Math.min(end, start + target.length - at));
    target.set(part, at);
    return part.length;
  },
  decodeUtf8: (bytes, start, end) => decoder.decode(bytes.subarray(start, end)),
  encodeUtf8: (text, target, at) => void encoder.encodeInto(text, target.subarray(at)),
  utf8Length: (text) => encoder.encode(text).length,
  isUtf8(bytes) {
    try {
      strictDecoder.decode(bytes);
      return true;
    } catch {
      return false;
    }
  },
  isUint8Array: (value): value is Uint8Array => tagOf(value) === '[object Uint8Array]',
  isMap: (value) => tagOf(value) === '[object Map]',
  allowManyListeners() {},
};

export const { clock, defaultLogger, allocate, asBytes, viewOf, copyBytes } = web;
export const { decodeUtf8, encodeUtf8, utf8Length, isUtf8, isUint8Array, isMap, allowManyListeners } = web;
