import { createWriteStream, fchmodSync, fstatSync, openSync, readSync, type WriteStream } from 'node:fs';
import { finished } from 'node:stream/promises';
import type { Failure } from '../dispatch/handler.js';
import { checkCount, checkKeys, TagwireError, toError } from '../errors.js';
import { stringifyJson } from '../schema/json-text.js';
import type { MessageClass } from '../schema/message-type.js';
import type { Log } from '../transport/log.js';
import { type Connection, peerOf } from './connection.js';
import type { ServerOptions } from './options.js';

/** A larger message is stored as its payload alone: printing it would hold up the messages behind it. */
const LARGEST_READABLE = 4096;

/** Appends failed messages to a file, a JSON line each. */
export class DeadLetters {
  readonly #path: string;
  readonly #maxBytes: number;
  readonly #log: Log;
  readonly #file: WriteStream;
  #size: number;

  constructor(options: NonNullable<ServerOptions['deadLetters']>, log: Log) {
    if (typeof options !== 'string') checkKeys(options, ['path', 'maxBytes'], 'deadLetters');
    const { path, maxBytes = 256 * 1024 * 1024 } = typeof options === 'string' ? { path: options } : options;
    this.#path = path;
    this.#maxBytes = checkCount(maxBytes, 'deadLetters.maxBytes', 1);
    this.#log = log;
    try {
      const fd = openSync(path, 'a+', 0o600);
      const stat = fstatSync(fd);
      if (stat.isFile() && stat.mode & 0o077) fchmodSync(fd, 0o600);
      this.#size = stat.size;
      this.#file = createWriteStream('', { fd }).on('error', (error) => this.#warn(error.message));
      // A crash may have torn the last line, which must not spoil the next.
      const last = Buffer.alloc(1);
      if (stat.size > 0 && readSync(fd, last, 0, 1, stat.size - 1) === 1 && last[0] !== 10) this.#file.write('\n');
    } catch (cause) {
      const why = `${toError(cause).message}; choose a file in a folder that this process can write to`;
      throw new TagwireError('bad_option', `cannot open the dead letters: ${why}`, { cause });
    }
  }

  add({ type, id, code, error, payload, connection }: Failure<Connection>): void {
    if (this.#size + payload.length > this.#maxBytes) {
      this.#warnFull();
      return;
    }
    const line = stringifyJson({
      type: type?.typeName,
      id,
      peer: peerOf(connection),
      key: connection.key,
      time: new Date().toISOString(),
      code,
      error: String(error.message).slice(0, 1000),
      message: code === 'bad_payload' ? undefined : readable(type as MessageClass, payload),
      payload: Buffer.from(payload.buffer, payload.byteOffset, payload.length).toString('base64'),
    });
    const bytes = Buffer.from(`${line}\n`);
    if (this.#size + bytes.length > this.#maxBytes) this.#warnFull();
    else if (!this.#file.writable) this.#warn('the file can no longer be written');
    else {
      this.#size += bytes.length;
      this.#file.write(bytes);
    }
  }

  #warnFull(): void {
    this.#warn(`the file is at its limit of ${this.#maxBytes} bytes; move it away and restart, or raise maxBytes`);
  }

  #warn(why: string): void {
    this.#log.limited('error', 'dead_letters', () => [{ path: this.#path }, `a dead letter was not stored: ${why}`]);
  }

  async close(): Promise<void> {
    // A write error has been logged already.
    await finished(this.#file.end()).catch(() => {});
  }
}

function readable(type: MessageClass, payload: Uint8Array): unknown {
  try {
    return payload.length > LARGEST_READABLE ? undefined : type.toJson?.(type.decode(payload));
  } catch {
    // It failed before it was decoded, and is damaged too; or it has no JSON form.
    return undefined;
  }
}
