import { LinkedList } from '../channel/linked-list.js';
import { ALLOWANCE } from '../dispatch/budget.js';
import { Delivery, FLAGS } from '../dispatch/delivery.js';
import { isThenable } from '../dispatch/running.js';
import { StatusError } from '../errors.js';
import { Call } from '../gen/index.js';
import { infoOf } from '../schema/message-type.js';
import type { ServerLink } from './server-link.js';
import { ServerStream, type StreamHandler } from './server-stream.js';

const { STREAMING } = FLAGS;

/** What a stream's own objects and a small generator take. */
const STREAM_BYTES = 2048;

/** `Cancel` and `Credit` for a call that has not started. Ids are reused, so it applies only before `position`. */
interface EarlyControl {
  readonly position: number;
  readonly isCancelled: boolean;
  readonly credit: number;
}

const cancelled = (why: string): StatusError => new StatusError('cancelled', why);

/** One connection's work that its peer can cancel: streams, and the handlers that have `cancellable`. */
export class Calls {
  readonly #link: ServerLink;
  /** Each with its memory. One that has been ended stays until its generator has finished. */
  readonly #streams = new Map<ServerStream, { size: number; isCharged: boolean }>();
  readonly #socketWaiters = new LinkedList<ServerStream>();
  /** A connection may hold a little of streams whatever the others do, so that no peer can deny them to all. */
  #unchargedBytes = 0;
  readonly #handlers = new Set<Delivery>();
  readonly #byId = new Map<number | undefined, ServerStream | Delivery>();
  readonly #early = new Map<number | undefined, EarlyControl>();
  /** Why no more streams start. */
  #ending: StatusError | undefined = undefined;

  constructor(link: ServerLink) {
    this.#link = link;
  }

  get streams(): number {
    return this.#streams.size;
  }

  get hasHandlers(): boolean {
    return this.#handlers.size > 0;
  }

  cancel(id: number): void {
    const [open, error] = [this.#byId.get(id), cancelled('the caller cancelled it')];
    this.#byId.delete(id);
    if (open === undefined) this.#noteEarly(id, true, 0);
    else if (open instanceof ServerStream) open.end(error, true);
    else open.abort(error);
  }

  credit(id: number, count: number): void {
    const open = this.#byId.get(id);
    if (open === undefined) this.#noteEarly(id, false, count);
    else if (open instanceof ServerStream) open.addCredit(count);
  }

  /** Keeps about as many entries as there are waiting messages. It drops the oldest, whose calls have ended. */
  #noteEarly(id: number, isCancelled: boolean, count: number): void {
    const { pending, received } = this.#link.loop;
    const before = this.#early.get(id);
    const same = before?.position === received ? before : undefined;
    this.#early.delete(id);
    if (this.#early.size > 2 * pending + 64) {
      for (const old of [...this.#early.keys()].slice(0, this.#early.size - pending)) this.#early.delete(old);
    }
    if (pending === 0) return;
    const credit = (before?.credit ?? 0) + count;
    this.#early.set(id, { position: received, isCancelled: isCancelled || same?.isCancelled === true, credit });
  }

  /** Returns the credit that came before a message started. Throws `cancelled` if its caller has gone. */
  #begin({ call, position }: Delivery): number {
    const early = this.#early.get(call);
    this.#early.delete(call);
    if (this.#link.isLost) throw cancelled('the connection was lost');
    if (early === undefined || early.position <= position) return 0;
    if (early.isCancelled) throw cancelled('the caller cancelled it');
    return early.credit;
  }

  #forget(id: number | undefined, open: ServerStream | Delivery): void {
    if (this.#byId.get(id) === open) this.#byId.delete(id);
  }

  runCancellable(delivery: Delivery, run: () => unknown): unknown {
    this.#begin(delivery);
    const result = run();
    if (!isThenable(result)) return result;
    this.#handlers.add(delivery);
    this.#byId.set(delivery.call, delivery);
    if (this.#link.lifecycle.phase === 'draining' && this.#handlers.size === 1) this.#link.probePeer();
    return Promise.resolve(result)
      .catch((thrown) => {
        // Whatever the handler waited for may throw an error of its own at the abort.
        throw delivery.signal.reason?.code === 'cancelled' ? delivery.signal.reason : thrown;
      })
      .finally(() => {
        this.#handlers.delete(delivery);
        this.#forget(delivery.call, delivery);
      });
  }

  /** Starts a stream, after which its message counts as handled. Throws why it cannot. */
  openStream(context: unknown, handler: StreamHandler<unknown, unknown, unknown>): void {
    if (!(context instanceof Delivery)) throw new TypeError("a middleware must pass a stream's context on as it is");
    const credit = this.#begin(context);
    const { dispatcher, limits } = this.#link.endpoint;
    if (this.#ending !== undefined) throw this.#ending;
    if (this.#streams.size >= limits.maxStreams) {
      throw new StatusError('too_many_streams', `this connection has ${limits.maxStreams} streams; end one first`);
    }
    const delivery = context.detach();
    const size = STREAM_BYTES + delivery.heldBytes;
    const isCharged = dispatcher.budget.holdForStream(size);
    if (!isCharged && this.#unchargedBytes + size > ALLOWANCE) {
      throw new StatusError('too_many_streams', "the server's memory for streams is used up; try again later");
    }
    const { call, chunk, wrapperStart, wrapperEnd } = context;
    const window =
      call === undefined ? 0 : (infoOf(Call).codec.read(chunk, wrapperStart, wrapperEnd, 1024) as Call).window;
    const stream = new ServerStream(
      this.#link,
      delivery,
      window === 0 ? Infinity : window + credit,
      this.#socketWaiters,
    );
    context.mark(STREAMING);
    this.#streams.set(stream, { size, isCharged });
    if (!isCharged) this.#unchargedBytes += size;
    this.#byId.set(call, stream);
    void stream.run(handler).then(() => {
      this.#release(stream);
      this.#forget(call, stream);
    });
  }

  #release(stream: ServerStream): void {
    const held = this.#streams.get(stream);
    if (held?.isCharged) this.#link.endpoint.dispatcher.budget.releaseForStream(held.size);
    else this.#unchargedBytes -= held?.size ?? 0;
    this.#streams.delete(stream);
  }

  /** A middleware has failed a message whose stream had started. */
  dropStream(id: number | undefined): void {
    const open = this.#byId.get(id);
    if (open instanceof ServerStream) open.end(cancelled('its message failed'), false);
  }

  wakeStreams(): void {
    this.#socketWaiters.first?.value.wake();
  }

  /** The connection is ending. Only at shutdown is each caller told, since the others learn why the connection ends. */
  endStreams(isShutdown: boolean): void {
    this.#ending ??= isShutdown
      ? new StatusError('shutdown', 'the server is shutting down')
      : new StatusError('connection_closed', 'the connection is closing');
    for (const stream of this.#streams.keys()) {
      stream.end(this.#ending, isShutdown);
      this.#release(stream);
    }
  }

  abortHandlers(): void {
    for (const delivery of this.#handlers) delivery.abort(cancelled('the connection was lost'));
  }
}
