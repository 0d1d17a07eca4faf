// The pipe between the primary and one worker, for the fleet's packets. Node's own channel is JSON, shows no backlog,
// and also hands out the connections, which a flood must not hold up.
import type { Socket } from 'node:net';
import { ignore } from '../errors.js';
import type { Claim, ClaimRecord } from '../fleet/carrier.js';
import { EMPTY, type Fields } from '../fleet/packet.js';

/** The worker's descriptor, after stdin, stdout, stderr and Node's channel. */
export const PIPE_FD = 4;

/** A frame is the lengths of its header and its payload, the header as JSON, and the payload. */
export type PipeHeader =
  | [op: 'publish', topic: string, fields: Fields, replyTo?: string]
  | [op: 'answer', replyTo: string, fields: Fields | null]
  | [op: 'subscribe' | 'unsubscribe', topic: string]
  | [op: 'claim', claim: Claim]
  | [op: 'flush']
  /** From the primary: the result of a `claim` or `flush`, another worker's claim, and the serving workers' ids. */
  | [op: 'done', revision: number]
  | [op: 'claimed', record: ClaimRecord]
  | [op: 'peers', ids: string[]];

const PREFIX = 8;
const BATCH_BYTES = 64 * 1024;

export function frameOf(header: PipeHeader, payload: Uint8Array = EMPTY.payload): Buffer {
  const text = JSON.stringify(header);
  const length = Buffer.byteLength(text);
  const frame = Buffer.allocUnsafe(PREFIX + length + payload.length);
  frame.writeUInt32BE(length, 0);
  frame.writeUInt32BE(payload.length, 4);
  frame.write(text, PREFIX);
  frame.set(payload, PREFIX + length);
  return frame;
}

export class Pipe {
  readonly #socket: Socket;
  readonly #take: (header: PipeHeader, payload: Buffer, frame: Buffer) => void;
  #unread: Buffer[] = [];
  #unreadBytes = 0;
  #neededBytes = PREFIX;
  #batch: Buffer[] = [];
  #batchBytes = 0;

  constructor(socket: Socket, take: (header: PipeHeader, payload: Buffer, frame: Buffer) => void) {
    this.#socket = socket;
    this.#take = take;
    socket.on('data', (chunk: Buffer) => this.#read(chunk)).on('error', ignore);
  }

  get isOpen(): boolean {
    return this.#socket.writable;
  }

  get unsent(): number {
    return this.#socket.writableLength + this.#batchBytes;
  }

  /** The frames of one turn of the event loop are copied into one write, so a backlog retains no read buffer. */
  write(frame: Buffer): void {
    if (this.#batch.push(frame) === 1) setImmediate(() => this.#flush());
    this.#batchBytes += frame.length;
    if (this.#batchBytes >= BATCH_BYTES) this.#flush();
  }

  #flush(): void {
    if (this.#batchBytes > 0 && this.isOpen) this.#socket.write(Buffer.concat(this.#batch, this.#batchBytes));
    this.#batch = [];
    this.#batchBytes = 0;
  }

  #read(chunk: Buffer): void {
    this.#unread.push(chunk);
    this.#unreadBytes += chunk.length;
    if (this.#unreadBytes < this.#neededBytes) return;
    const bytes = this.#unread.length === 1 ? chunk : Buffer.concat(this.#unread);
    let at = 0;
    for (;;) {
      const left = bytes.length - at;
      this.#neededBytes = left < PREFIX ? PREFIX : PREFIX + bytes.readUInt32BE(at) + bytes.readUInt32BE(at + 4);
      if (left < this.#neededBytes) break;
      const [headerEnd, end] = [at + PREFIX + bytes.readUInt32BE(at), at + this.#neededBytes];
      const header = JSON.parse(bytes.toString('utf8', at + PREFIX, headerEnd));
      this.#take(header, bytes.subarray(headerEnd, end), bytes.subarray(at, end));
      at = end;
    }
    this.#unread = at < bytes.length ? [bytes.subarray(at)] : [];
    this.#unreadBytes = bytes.length - at;
  }
}
