import type { Readable, Writable } from 'node:stream';
import { ignore } from '../errors.js';

/** Output with no line break, such as binary data, is passed on in pieces of this size. */
const LONGEST_LINE = 64 * 1024 * 1024;
const NEWLINE = Buffer.from('\n');

/**
 * Copies a worker's output to the primary's in whole lines, at the pace that the target takes them. Processes that
 * share a pipe cannot do that themselves: a write of more than 4 KiB may be split by another's.
 */
export class LineRelay {
  /** Resolves once everything has been handed to the target. */
  readonly ended: Promise<void>;
  readonly #source: Readable;
  readonly #target: Writable;
  #held: Buffer[] = [];
  #heldBytes = 0;
  #paced = true;

  constructor(source: Readable, target: Writable) {
    this.#source = source;
    this.#target = target;
    source.on('data', (chunk: Buffer) => this.#take(chunk)).on('error', ignore);
    this.ended = new Promise((resolve) => {
      source.on('close', () => {
        if (this.#heldBytes > 0) this.#take(NEWLINE);
        resolve();
      });
    });
  }

  /** Reads the rest without waiting for the target: the worker has ended, so it is no more than a pipe holds. */
  readToEnd(): void {
    this.#paced = false;
    this.#source.resume();
  }

  #take(chunk: Buffer): void {
    const end = this.#heldBytes >= LONGEST_LINE ? chunk.length : chunk.lastIndexOf(NEWLINE) + 1;
    if (end > 0) {
      this.#write(Buffer.concat([...this.#held, chunk.subarray(0, end)]));
      this.#held = [];
      this.#heldBytes = 0;
    }
    if (end < chunk.length) this.#held.push(chunk.subarray(end));
    this.#heldBytes += chunk.length - end;
  }

  #write(lines: Buffer): void {
    if (this.#paced) this.#source.pause();
    this.#target.write(lines, (error) => {
      // As with `console`, a reader that has left does not end the process.
      if (error && this.#target.listenerCount('error') === 0) this.#target.once('error', ignore);
      this.#source.resume();
    });
  }
}
