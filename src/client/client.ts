import type { ReceiveChannel } from '../channel/source.js';
import type {
  ChannelOptions,
  ExactResult,
  Handler,
  HandlerOptions,
  HandlerResult,
  Received,
} from '../dispatch/handler.js';
import { checkKeys, checkMs, TagwireError } from '../errors.js';
import { type MessageType, type Untyped, undecoded } from '../schema/message-type.js';
import { addressOf } from '../transport/address.js';
import { Pending, type PendingOptions } from '../transport/pending.js';
import { REQUEST_KEYS, REQUEST_TIMEOUT_MS, type RequestOptions } from '../transport/requests.js';
import { upgrade } from '../transport/upgrade.js';
import { closeGracefully } from './close.js';
import { startTls } from './dial.js';
import type { ClientTlsOptions } from './options.js';
import type { FlushResult } from './receipts.js';
import type { Step } from './spool.js';
import type { Supervisor } from './supervisor.js';
import type { Uplink } from './uplink.js';

export interface CallOptions<Answer = Untyped> extends RequestOptions<Answer> {
  /** With control frames: sees each reply as it comes, of any type, where a handler sends several. */
  onReply?: ((message: Untyped) => void) | undefined;
}

const CALL_KEYS = [...REQUEST_KEYS, 'onReply'];

/** A connection to a server, or with `reconnect` a succession of them. Make one with `connect`. */
export class Client {
  readonly #supervisor: Supervisor;
  /** For the client that `onConnect` is given: its traffic goes ahead of what is queued. */
  #pinned: Uplink | undefined;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(supervisor: Supervisor, pinned?: Uplink) {
    this.#supervisor = supervisor;
    this.#pinned = pinned;
  }

  /** @internal */
  static unpin(client: Client): void {
    client.#pinned = undefined;
  }

  /** @internal For tagwire's own tools. */
  static supervisorOf(client: Client): Supervisor {
    return client.#supervisor;
  }

  /** Resolves when the client has ended for good: with the reason, or with nothing after `close()`. It never rejects. */
  get closed(): Promise<Error | undefined> {
    return this.#supervisor.closed;
  }

  /** Sends a plain frame. `false` means queued, so await `drained()`; or closed, and then that rejects. */
  send<Init>(type: MessageType<Untyped, Init>, message: NoInfer<Init>): boolean {
    const supervisor = this.#supervisor;
    const { spool, ended } = supervisor;
    if (ended !== undefined && this.#pinned === undefined) {
      supervisor.noteDropped(ended);
      return false;
    }
    const link = this.#pinned ?? spool.direct;
    if (link === undefined) {
      spool.add({ bytes: supervisor.wire.frame(type, message), type, tries: 0 });
      return spool.hasRoom;
    }
    if (link.outbox.full && link.outbox.unsent > supervisor.settings.maxWriteBytes) {
      throw new TagwireError(
        'queue_full',
        `${link.outbox.unsent} bytes are unsent; await drained() when send returns false`,
      );
    }
    return link.send(type, message);
  }

  /** Resolves once there is room to send again. Rejects with `connection_lost` if the client has ended. */
  drained(): Promise<void> {
    return this.#pinned ? this.#pinned.outbox.drained() : this.#supervisor.drained();
  }

  /** Sends a message and awaits its reply, or for a type with none, that it was handled. A failure is a `StatusError`. */
  request<Init, Answer>(
    type: MessageType<Untyped, Init>,
    message: NoInfer<Init>,
    options: CallOptions<Answer> & { reply: MessageType<Answer, never> },
  ): Promise<Answer>;
  request<Init, Answer>(
    type: MessageType<Untyped, Init, Answer, never>,
    message: NoInfer<Init>,
    options?: CallOptions<NoInfer<Answer>>,
  ): Promise<[Answer] extends [never] ? unknown : Answer>;
  request(type: MessageType, message: unknown, options?: CallOptions): Promise<unknown> {
    try {
      if (options !== undefined) checkKeys(options, CALL_KEYS, 'request');
      const { reply = type.reply, match, onReply } = options ?? {};
      const { control, spool } = this.#supervisor;
      // A request that may have to wait is encoded now, since the caller may go on to change its message.
      const payload = (this.#pinned ?? spool.direct) ? undefined : type.encode(message);
      const pending = new Pending(type.typeName, options ?? {}, REQUEST_TIMEOUT_MS);
      const request = { type: payload ? undecoded(type) : type, reply, match, onReply, pending };
      const send = (link: Uplink): void =>
        control && !match ? link.call(request, payload ?? message) : link.request(request, payload ?? message);
      this.#inTurn(pending, send, payload?.length ?? 0);
      return pending.promise;
    } catch (thrown) {
      return Promise.reject(thrown);
    }
  }

  /** Resolves once the server has finished every earlier message, even if some failed. It has no timeout unless given one. */
  async flush(options: PendingOptions = {}): Promise<FlushResult> {
    checkKeys(options, ['timeoutMs', 'signal'], 'flush');
    const { control, spool, receipts, settings } = this.#supervisor;
    if (!control) throw new TagwireError('bad_option', 'flush needs control frames, and so the default layout');
    const pending = new Pending<FlushResult>('a flush', options, Infinity);
    const again = settings.resend !== undefined && this.#pinned === undefined;
    const step = (link: Uplink): void =>
      spool.flush(link, (confirmed) => {
        if (pending.settled) return;
        if (confirmed) pending.resolve(receipts.take());
        else if (again) this.#inTurn(pending as Pending, step, 0, true);
        else pending.reject(link.lostError());
      });
    this.#inTurn(pending as Pending, step, 0);
    return pending.promise;
  }

  /** Runs a step after what was sent before it, once there is a connection. */
  #inTurn(pending: Pending, step: Step['run'], size: number, again = false): void {
    const { spool, queued, ended, stopped } = this.#supervisor;
    const run = (link: Uplink): void => {
      pending.onGiveUp = undefined;
      queued.delete(pending);
      try {
        if (link.reason !== undefined) throw link.lostError();
        if (!pending.settled) step(link);
      } catch (thrown) {
        pending.reject(thrown);
      }
    };
    if (this.#pinned !== undefined) run(this.#pinned);
    else if (again ? stopped : ended !== undefined) pending.reject(ended);
    else if (spool.direct !== undefined) run(spool.direct);
    else this.#enqueue(pending, { size, run });
  }

  #enqueue(pending: Pending, step: Step): void {
    const { spool, queued } = this.#supervisor;
    queued.add(pending);
    pending.onGiveUp = () => queued.delete(pending) && spool.withdraw(step);
    try {
      spool.add(step);
    } catch (thrown) {
      pending.giveUp(thrown);
    }
  }

  /** Handles each message of a type that the server pushes, as a server's `handle` does. */
  handle<Message, AnswerInit, Result extends HandlerResult<AnswerInit>>(
    type: MessageType<Message, never, unknown, AnswerInit>,
    handler: Handler<NoInfer<Message>, Client, Result> & ExactResult<Result, NoInfer<AnswerInit>>,
    options?: HandlerOptions<NoInfer<Message>, Client>,
  ): this {
    this.#supervisor.dispatcher.handle(type as MessageType, handler, options);
    this.#consumerAdded();
    return this;
  }

  /** A type's pushed messages, for a loop of your own. It closes when the client has ended. */
  channel<Message>(
    type: MessageType<Message, never>,
    options?: ChannelOptions,
  ): ReceiveChannel<Received<Message, Client>> {
    const channel = this.#supervisor.dispatcher.channel(type as MessageType, options);
    this.#consumerAdded();
    return channel;
  }

  #consumerAdded(): void {
    const link = this.#pinned;
    if (link !== undefined) setImmediate(() => link.stopWaitingForHandlers());
  }

  /** Moves the connection to TLS, once the server has agreed to. With `reconnect`, call it in `onConnect`. */
  async startTls(options: ClientTlsOptions = {}): Promise<void> {
    const { spool, settings, ended, options: address } = this.#supervisor;
    const link = this.#pinned ?? spool.link;
    if (link === undefined) throw ended ?? new TagwireError('connection_lost', 'the client is not connected');
    const signal = AbortSignal.timeout(Math.min(settings.connectTimeoutMs, 2 ** 31 - 1));
    await upgrade(link, (stream) => startTls(stream, addressOf(address), options, signal));
  }

  /**
   * Sends what is queued, half-closes, and reads to the end. With `resend` it first awaits confirmation. After
   * `timeoutMs` (30 s) it destroys the connection. It rejects only if a message is known not to have gone through.
   */
  async close(options: { timeoutMs?: number } = {}): Promise<void> {
    checkKeys(options, ['timeoutMs'], 'close');
    const timeoutMs = checkMs(options.timeoutMs ?? 30_000, 'timeoutMs', 1);
    const { client } = this.#supervisor;
    client.#closing ??= closeGracefully(this.#supervisor, timeoutMs);
    return client.#closing;
  }

  /** Closes at once, and drops whatever is unsent. */
  destroy(): void {
    this.#supervisor.destroy(new TagwireError('connection_lost', 'the client has been destroyed'));
  }
}
