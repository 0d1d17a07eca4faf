// What applications write: handlers, and the options that say how they run. `C` is the connection.
import type { FailureCode } from '../errors.js';
import type { MessageType, Untyped } from '../schema/message-type.js';
import type { Reply } from './reply.js';

/** One message's surroundings. */
export interface Context {
  /** Aborts on `timeoutMs` or at the shutdown deadline, and only with `cancellable` because the peer has left. */
  readonly signal: AbortSignal;
  /** The frame's other fields: a layout's extra items, or the rest of a wrapper or envelope. */
  readonly header: Readonly<Record<string, Untyped>>;
  /** A copy of the payload as it was received. */
  readonly payload: Uint8Array;
  /** Sends one of several replies. `false` means what it does for `send`, or that the call has ended. */
  readonly reply: <Init>(type: MessageType<Untyped, Init>, message: NoInfer<Init>) => boolean;
}

/** A message with its connection, as a type's channel gives it. */
export interface Received<Message, C> {
  readonly message: Message;
  readonly connection: C;
}

/** One message of a batch. */
export interface BatchItem<Message, C> extends Received<Message, C>, Pick<Context, 'header' | 'payload'> {
  /** The reply goes out once the batch's handler has resolved, unless this item failed. */
  readonly reply: <Init>(type: MessageType<Untyped, Init>, message: NoInfer<Init>) => void;
  /** Fails this message alone. */
  readonly fail: (error: unknown) => void;
}

export type Handler<Message, C, Result = unknown> = (message: Message, connection: C, context: Context) => Result;

export type BatchHandler<Message, C> = (batch: BatchItem<Message, C>[], context: Pick<Context, 'signal'>) => unknown;

/** Wraps each `handle`d type's handler, once. It must return what `next` returns, or the reply is lost. */
export type Middleware<C> = (next: Handler<Untyped, C>, type: MessageType) => Handler<Untyped, C>;

// biome-ignore lint/suspicious/noConfusingVoidType: a handler that returns nothing has this type.
type ReplyValue<Init> = Init | Reply | undefined | void;

/** What a handler may return: anything where its type declares no reply, since that is not sent. */
export type HandlerResult<Init> = [Init] extends [never] ? unknown : ReplyValue<Init> | PromiseLike<ReplyValue<Init>>;

type StrayKeys<Result, Init> = Result extends Reply
  ? never
  : Result extends object
    ? Exclude<keyof Result, keyof Init>
    : never;

/** TypeScript does not check a returned object for extra fields, and a misspelt one would not be sent. */
export type ExactResult<Result, Init> = [Init] extends [never]
  ? unknown
  : 0 extends 1 & (Init | Result)
    ? unknown
    : [StrayKeys<Awaited<Result>, Init>] extends [never]
      ? unknown
      : { 'the reply has no such field': StrayKeys<Awaited<Result>, Init> };

export interface ChannelOptions {
  /** How many messages may wait in the type's channel; 1024 by default. */
  capacity?: number;
  /** At capacity, stop reading the sender (the default), or fail the message with `dropped`. */
  whenFull?: 'pause' | 'drop';
  /**
   * `'connection'` (the default) keeps each connection's order across types, and `'none'` holds nothing back.
   * `'immediate'` also goes ahead of up to 1 MiB of the connection's waiting messages, and so does its reply. It still
   * waits while its own channel is full, during `onConnect`, and while its peer does not read.
   */
  ordering?: 'connection' | 'none' | 'immediate';
  /** `false` keeps this type's failed messages out of the dead letters: for logins, say. */
  deadLetters?: boolean;
}

export interface HandlerOptions<Message = Untyped, C = unknown> extends Omit<ChannelOptions, 'ordering'> {
  /** How many tasks run this type, over all connections: by default 256, or 1 for batches. */
  concurrency?: number;
  /** As for a channel, or a key: messages with the same key are handled one after another. */
  ordering?:
    | 'connection'
    | 'none'
    | 'immediate'
    | ((message: Message, connection: C) => string | number | bigint | boolean | undefined);
  /** Fails a message whose handler runs longer. The task and the turn stay held until the handler settles. */
  timeoutMs?: number;
  /**
   * On a server: when the caller has gone, fail a message that has not started, and abort a running one's signal. A
   * peer that has only half-closed has not gone. A handler that then returns counts as handled. The server looks for a
   * `Cancel` or a `Credit` behind up to 1 MiB of waiting messages.
   */
  cancellable?: boolean;
}

export interface BatchOptions<Message = Untyped, C = unknown> extends Omit<HandlerOptions<Message, C>, 'cancellable'> {
  /** 500 by default. */
  maxSize?: number;
  /**
   * How long a batch may wait to fill. At 0, the default, it takes what has been read. A full batch, a flush, a message
   * of another type behind it, or shutdown ends the wait early.
   */
  maxWaitMs?: number;
}

/** A message that failed. */
export interface Failure<C> {
  /** One of tagwire's codes, or that of a thrown `StatusError`. */
  readonly code: FailureCode | (string & {});
  readonly error: Error;
  /** Undefined where the type is unknown. */
  readonly type: MessageType | undefined;
  /** Undefined where the frame has no id. */
  readonly id: number | undefined;
  /** Undefined if it failed before it was decoded. */
  readonly message?: Untyped;
  /** A copy of the payload as it was received. */
  readonly payload: Uint8Array;
  readonly connection: C;
}
