// Tries a handler again in place. The message keeps its task and its turn meanwhile, so nothing behind it overtakes it;
// handing it back to NATS would let them.
import { setTimeout as delay } from 'node:timers/promises';
import type { BatchHandler, BatchItem, Context, Handler } from '../dispatch/handler.js';
import { isReply } from '../dispatch/reply.js';
import { isThenable } from '../dispatch/running.js';
import { isStatusError, StatusError, toError } from '../errors.js';
import { decodeWithin } from '../fleet/packet.js';
import type { MessageType } from '../schema/message-type.js';
import type { NatsSession } from './session.js';
import type { Sender, WorkerBatchHandler, WorkerContext, WorkerHandler } from './types.js';

/** What a worker knows of a message besides its payload. The dispatcher carries it as the frame's `header`. */
export type MessageMeta = {
  readonly sender: Sender;
  readonly id: string;
  /** Why the message fails without reaching its handler, if it does. */
  readonly fault: Error | undefined;
  /** Aborts when the gateway gives up a request whose handler is `cancellable`. */
  readonly cancelled?: AbortSignal | undefined;
};

const LONGEST_DELAY_MS = 60_000;

/** A handler ran past `timeoutMs`. The dispatcher would count any error but a `StatusError` as `internal`. */
class HandlerTimeout extends StatusError {}

/** One try's context. Its signal is made only when read. */
class AttemptContext implements Pick<WorkerContext, 'signal' | 'attempt'> {
  readonly attempt: number;
  readonly #outer: Pick<Context, 'signal'>;
  #controller: AbortController | undefined = undefined;
  #isLinked = false;

  constructor(attempt: number, outer: Pick<Context, 'signal'>) {
    this.attempt = attempt;
    this.#outer = outer;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (!this.#isLinked) {
      const { signal } = this.#outer;
      this.#isLinked = true;
      if (signal.aborted) this.#controller.abort(signal.reason);
      else signal.onabort = () => this.#controller?.abort(signal.reason);
    }
    return this.#controller.signal;
  }

  static abort(attempt: AttemptContext, error: Error): void {
    attempt.#controller ??= new AbortController();
    attempt.#controller.abort(error);
  }
}

class MessageAttemptContext extends AttemptContext implements WorkerContext {
  readonly id: string;
  readonly #context: Context;

  constructor(attempt: number, context: Context) {
    super(attempt, context);
    this.id = (context.header as MessageMeta).id;
    this.#context = context;
  }

  get payload(): Uint8Array {
    return this.#context.payload;
  }
}

/** Turns a worker's handlers into ones that a `Dispatcher` runs, which fail only when a message is given up. */
export class Attempts {
  retries = 0;
  readonly #session: NatsSession;
  readonly #most: number;
  readonly #delayMs: number;
  readonly #maxObjects: number;

  constructor(session: NatsSession, most: number, delayMs: number, maxObjects: number) {
    this.#maxObjects = maxObjects;
    this.#session = session;
    this.#most = most;
    this.#delayMs = delayMs;
  }

  ofMessages(handler: WorkerHandler<unknown>, type: MessageType, timeoutMs: number): Handler<unknown, unknown> {
    return async (first, _connection, context) => {
      const { sender, fault } = context.header as MessageMeta;
      if (fault !== undefined) throw fault;
      for (let count = 1, message = first; ; count++) {
        const attempt = new MessageAttemptContext(count, context);
        try {
          let result = handler(message, sender, attempt);
          if (isThenable(result)) result = await this.#timed(result, attempt, type, timeoutMs);
          if (isReply(result) || (type.reply !== undefined && result !== undefined && result !== null)) {
            this.#session.warn('nats_reply', `a worker cannot reply to ${type.typeName}; use connection.send`);
          }
          return;
        } catch (thrown) {
          if (this.#isFinal(thrown, count)) throw thrown;
          await this.#backOff(type, thrown, count, 1, context.signal);
          // The failed attempt may have changed its message.
          message = decodeWithin(type, context.payload, this.#maxObjects);
        }
      }
    };
  }

  ofBatches(
    handler: WorkerBatchHandler<unknown>,
    type: MessageType,
    timeoutMs: number,
  ): BatchHandler<unknown, unknown> {
    return async (batch, context) => {
      const valid = batch.filter(({ header, fail }) => {
        if (header.fault !== undefined) fail(header.fault);
        return header.fault === undefined;
      });
      for (let count = 1, left = valid; left.length > 0; count++) {
        const failures = new Map<BatchItem<unknown, unknown>, unknown>();
        const fail = (item: BatchItem<unknown, unknown>, error: unknown): void => {
          if (!failures.has(item)) failures.set(item, error);
        };
        const items = left.map((item) => ({
          message: count === 1 ? item.message : decodeWithin(type, item.payload, this.#maxObjects),
          connection: (item.header as MessageMeta).sender,
          id: (item.header as MessageMeta).id,
          get payload(): Uint8Array {
            return item.payload;
          },
          fail: (error: unknown) => fail(item, error),
        }));
        const attempt = new AttemptContext(count, context);
        try {
          await this.#timed(handler(items, attempt), attempt, type, timeoutMs);
        } catch (thrown) {
          for (const item of left) fail(item, thrown);
        }
        for (const [item, error] of failures) if (this.#isFinal(error, count)) item.fail(error);
        left = left.filter((item) => failures.has(item) && !this.#isFinal(failures.get(item), count));
        if (left.length > 0) await this.#backOff(type, failures.get(left[0]), count, left.length, context.signal);
      }
    };
  }

  /** A handler throws a `StatusError` on purpose, so another try would only repeat it. */
  #isFinal(thrown: unknown, count: number): boolean {
    return count >= this.#most || (isStatusError(thrown) && !(thrown instanceof HandlerTimeout));
  }

  /** JavaScript cannot stop a handler, so one that is overdue is still awaited, and then fails whatever it did. */
  async #timed(result: unknown, attempt: AttemptContext, type: MessageType, timeoutMs: number): Promise<unknown> {
    if (timeoutMs === Infinity) return result;
    let overdue: Error | undefined;
    const timer = setTimeout(() => {
      overdue = new HandlerTimeout('timeout', `the handler took longer than timeoutMs, ${timeoutMs} ms`);
      this.#session.warn('nats_overdue', `${overdue.message}; its message waits until it returns`, {
        type: type.typeName,
      });
      AttemptContext.abort(attempt, overdue);
    }, timeoutMs).unref();
    const [outcome] = await Promise.allSettled([result]);
    clearTimeout(timer);
    if (overdue !== undefined) throw overdue;
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  }

  async #backOff(
    type: MessageType,
    thrown: unknown,
    count: number,
    messages: number,
    signal: AbortSignal,
  ): Promise<void> {
    signal.throwIfAborted();
    const waitMs = Math.min(this.#delayMs * 2 ** Math.min(count - 1, 30), LONGEST_DELAY_MS);
    const fields = { type: type.typeName, attempt: count, err: toError(thrown) };
    this.#session.warn(`retry ${type.typeName}`, `the handler failed, and is tried again in ${waitMs} ms`, fields);
    this.retries += messages;
    await delay(waitMs, undefined, { signal });
  }
}
