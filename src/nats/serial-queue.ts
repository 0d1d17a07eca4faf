import { Queue } from '../channel/queue.js';
import { Chunk } from '../codec/read.js';
import { OVERHEAD } from '../dispatch/budget.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import { Inbox, type InboxOwner } from '../dispatch/inbox.js';
import { PAUSES } from '../dispatch/pauses.js';
import type { Responder } from '../dispatch/responder.js';
import type { Runnable } from '../dispatch/time-slice.js';
import { createFrame, type Frame } from '../wire/frame.js';
import type { MessageMeta } from './attempts.js';

/** One for each read from NATS. A waiting message keeps that whole read in memory, and so is charged for it. */
const chunks = new WeakMap<ArrayBufferLike, Chunk>();

function frameOf(key: string, { buffer, byteOffset: start, length }: Uint8Array, fields: MessageMeta): Frame {
  const chunk = chunks.get(buffer) ?? new Chunk(new Uint8Array(buffer));
  chunks.set(buffer, chunk);
  return Object.assign(createFrame(), { key, chunk, start, end: start + length, fields });
}

/** Messages that start one after another: one connection's or one key's stored ones, or one type's requests. */
export class SerialQueue implements InboxOwner, Runnable {
  readonly inbox: Inbox;
  readonly #waiting = new Queue<{ frame: Frame; responder: Responder }>();
  readonly #onEmpty: () => void;
  #running = false;

  constructor(dispatcher: Dispatcher, onEmpty: () => void) {
    this.inbox = new Inbox(dispatcher, this, undefined);
    this.#onEmpty = onEmpty;
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  add(typeName: string, payload: Uint8Array, meta: MessageMeta, responder: Responder): void {
    const frame = frameOf(typeName, payload, meta);
    this.inbox.dispatcher.route(frame).countReceived(1, frame.end - frame.start);
    this.inbox.charge(OVERHEAD + frame.chunk.retain());
    this.#waiting.push({ frame, responder });
    this.onProgress();
  }

  resume(): void {
    this.inbox.resume(PAUSES.time_slice);
  }

  onProgress(): void {
    if (this.#running) return;
    const { inbox } = this;
    const { dispatcher } = inbox;
    this.#running = true;
    for (let next = this.#waiting.first; next !== undefined && inbox.isReady; next = this.#waiting.first) {
      if (!inbox.aborted && dispatcher.slice.isDue() && !dispatcher.slice.mayContinue(this))
        inbox.pause(PAUSES.time_slice);
      else {
        const { frame, responder } = next;
        this.#waiting.shift();
        dispatcher.route(frame).countReceived(-1, frame.end - frame.start);
        inbox.discharge(OVERHEAD + frame.chunk.release());
        inbox.start(frame, responder);
      }
    }
    this.#running = false;
    if (this.#waiting.size === 0 && inbox.pending === 0 && inbox.isReady) this.#onEmpty();
  }
}
