import type { LinkedList, ListNode } from '../channel/linked-list.js';
import type { Delivery } from '../dispatch/delivery.js';
import type { Context } from '../dispatch/handler.js';
import { isReply, type Reply } from '../dispatch/reply.js';
import { statusOf } from '../dispatch/responder.js';
import type { Runnable } from '../dispatch/time-slice.js';
import { type StatusError, toError } from '../errors.js';
import type { ServerLink } from './server-link.js';

export interface StreamContext extends Pick<Context, 'header' | 'payload'> {
  /** Aborts when the stream is ended from outside. Give it to whatever the generator waits for. */
  readonly signal: AbortSignal;
}

/** Gives a stream's results: usually an async generator function. */
export type StreamHandler<Message, C, Init> = (
  message: Message,
  connection: C,
  context: StreamContext,
) => AsyncIterable<Init | Reply> | Iterable<Init | Reply>;

/** Sends one call's results, and asks for each only when the caller's window and the socket have room for it. */
export class ServerStream implements Runnable {
  readonly #link: ServerLink;
  /** Detached, so it retains no read buffer. */
  readonly #delivery: Delivery;
  /** The connection's streams that wait for room in the socket, the longest-waiting first; and its own place there. */
  readonly #waiters: LinkedList<ServerStream>;
  #place: ListNode<ServerStream> | undefined = undefined;
  #credit: number;
  #isEnded = false;
  #wake: (() => void) | undefined = undefined;
  #hasSlice = true;

  constructor(link: ServerLink, delivery: Delivery, credit: number, waiters: LinkedList<ServerStream>) {
    this.#link = link;
    this.#waiters = waiters;
    this.#delivery = delivery;
    this.#credit = credit;
  }

  /** Resolves when the handler has finished, its `finally` included. It never rejects. */
  async run(handler: StreamHandler<unknown, unknown, unknown>): Promise<void> {
    const delivery = this.#delivery;
    const { consumer, responder, inbox } = delivery;
    consumer.countStream(1);
    try {
      for await (const result of handler(delivery.message, inbox.connection, delivery)) {
        // Another stream may have filled the socket meanwhile.
        while (this.#mustWait()) await this.#woken();
        if (this.#isEnded) break;
        if (isReply(result)) responder.reply(delivery, result.type, result.message, false);
        else if (consumer.replyType !== undefined) responder.reply(delivery, consumer.replyType, result, false);
        else throw new TypeError(`${consumer.type?.typeName} declares no reply; yield reply(Type, message)`);
        consumer.countStreamed();
        this.#credit--;
        const { slice } = inbox.dispatcher;
        this.#hasSlice = !slice.isDue() || slice.mayContinue(this);
        while (this.#mustWait()) await this.#woken();
        if (this.#isEnded) break;
      }
      if (!this.#isEnded) responder.succeed(delivery);
    } catch (thrown) {
      this.#fail(toError(thrown));
    }
    this.#isEnded = true;
    consumer.countStream(-1);
  }

  /** It blocks at a far smaller backlog than the one that pauses the connection's other messages. */
  #mustWait(): boolean {
    if (!this.#isEnded && (this.#credit <= 0 || !this.#hasSlice)) return true;
    const { stream, output } = this.#link;
    if (!this.#isEnded && (output.isFull || (stream.willDrain && stream.unsent > 0))) {
      this.#place ??= this.#waiters.push(this);
      return true;
    }
    if (this.#place === undefined) return false;
    this.#waiters.remove(this.#place);
    this.#place = undefined;
    this.#waiters.first?.value.wake();
    return false;
  }

  #woken(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #fail(error: Error): void {
    const delivery = this.#delivery;
    const { reason } = delivery.signal;
    if (this.#isEnded && (error === reason || error.cause === reason || error.name === 'AbortError')) return;
    const status = statusOf(error, undefined);
    delivery.consumer.countStreamFailure();
    const reply = delivery.inbox.dispatcher.report(delivery, status.code, error);
    if (!this.#isEnded) delivery.responder.fail(delivery, status, reply);
  }

  /** The socket may have room again. If it has, this stream wakes the next that waits. */
  wake(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  resume(): void {
    this.#hasSlice = true;
    this.wake();
  }

  addCredit(count: number): void {
    this.#credit += count;
    this.wake();
  }

  /** With `tell`, a caller gets the error as the last result. */
  end(error: StatusError, tell: boolean): void {
    if (this.#isEnded) return;
    const delivery = this.#delivery;
    this.#isEnded = true;
    if (tell && delivery.call !== undefined) delivery.responder.fail(delivery, statusOf(error, undefined), undefined);
    delivery.abort(error);
    this.wake();
  }
}
