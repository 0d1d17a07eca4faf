// What applications see. Nothing here may name a type of the NATS clients, which a user need not have installed.
import type { BatchOptions, HandlerOptions } from '../dispatch/handler.js';
import type { Reply } from '../dispatch/reply.js';
import type { Counts, TypeStats } from '../dispatch/stats.js';
import type { MessageType, Untyped } from '../schema/message-type.js';
import type { Connection } from '../server/connection.js';
import type { ForwardOptions } from './options.js';

/** A connection that may be on any gateway, or gone. */
export interface Recipient {
  /** Pushes a message, at most once. `false` means queued, so await `drained()`; or NATS is away, and it was not sent. */
  send<Init>(type: MessageType<Untyped, Init>, message: NoInfer<Init>): boolean;
  /** Resolves once NATS has taken this process's pushes, or is away. */
  drained(): Promise<void>;
}

/** What a worker knows of the connection that a message came from. */
export interface Sender extends Recipient {
  /** Unique over all gateways and their restarts. */
  readonly id: string;
  /** What the connection had claimed when the gateway stored the message. */
  readonly key: string | undefined;
  readonly remoteAddress: string | undefined;
  readonly remotePort: number | undefined;
}

/** The members of one group name on every gateway. */
export interface RemoteGroup extends Pick<Recipient, 'drained'> {
  readonly name: string;
  /** As `send`, to each member. The options mean what they do on a server. */
  broadcast<Init>(
    type: MessageType<Untyped, Init>,
    message: NoInfer<Init>,
    options?: { except?: Connection | Sender | undefined; skipAboveBytes?: number | undefined },
  ): boolean;
}

export interface Pusher {
  /** Whichever connections hold a key, on any gateway. It does not tell whether there is one. */
  find(key: string): Recipient;
  group(name: string): RemoteGroup;
}

/** A server's link to NATS. Make one with `connectGateway`. */
export interface Gateway<State = Untyped> extends Pusher {
  /** Becomes the type's consumer on the server. A message is handled once JetStream has stored it. */
  forward<Message>(
    type: MessageType<Message, never>,
    options?: ForwardOptions<NoInfer<Message>, Connection<State>>,
  ): this;
  /** Shuts the server down, as `server.shutdown` does, and then leaves NATS. */
  shutdown(options?: { timeoutMs?: number }): Promise<{ abandoned: number }>;
}

/** One message's surroundings on a worker. */
export interface WorkerContext {
  /** Aborts on `timeoutMs` or at the shutdown deadline. */
  readonly signal: AbortSignal;
  /** A copy of the payload as the gateway received it. */
  readonly payload: Uint8Array;
  /** The same on every delivery of this message. A frame that its client sent again has a new one. */
  readonly id: string;
  /** Counts this worker's tries of the message from 1. */
  readonly attempt: number;
}

/** One message of a batch on a worker. */
export interface WorkerBatchItem<Message> extends Pick<WorkerContext, 'payload' | 'id'> {
  readonly message: Message;
  readonly connection: Sender;
  /** Fails this message alone. The next attempt takes only the failed ones. */
  readonly fail: (error: unknown) => void;
}

export type WorkerHandler<Message, Result = unknown> = (
  message: Message,
  connection: Sender,
  context: WorkerContext,
) => Result;

export type WorkerBatchHandler<Message> = (
  batch: WorkerBatchItem<Message>[],
  context: Pick<WorkerContext, 'signal' | 'attempt'>,
) => unknown;

/** Refuses a handler that returns `reply(...)`, or the declared reply of its type. */
type NoReply<Result, AnswerInit> = 0 extends 1 & Result
  ? unknown
  : [
        Extract<Awaited<Result>, [AnswerInit] extends [never] ? Reply : 0 extends 1 & AnswerInit ? Reply : object>,
      ] extends [never]
    ? unknown
    : { 'a worker cannot reply; use connection.send': never };

/** Runs handlers on what gateways have stored. Make one with `connectWorker`, add handlers, then `start`. */
export interface Worker extends Pusher {
  /** Handles each message of a type, at least once. The message is acknowledged when the handler has finished. */
  handle<Message, AnswerInit, Result>(
    type: MessageType<Message, never, unknown, AnswerInit>,
    handler: WorkerHandler<NoInfer<Message>, Result> & NoReply<Result, NoInfer<AnswerInit>>,
    options?: Omit<HandlerOptions<NoInfer<Message>, Sender>, 'whenFull'>,
  ): this;
  handleBatch<Message>(
    type: MessageType<Message, never>,
    handler: WorkerBatchHandler<NoInfer<Message>>,
    options?: Omit<BatchOptions<NoInfer<Message>, Sender>, 'whenFull'>,
  ): this;
  /** Wraps each attempt of every handler of `handle`. */
  use(middleware: (next: WorkerHandler<Untyped>, type: MessageType) => WorkerHandler<Untyped>): this;
  /** Creates the consumers that are missing, and takes a share of the partitions. */
  start(): Promise<void>;
  /** Moves the dead letters back into the stream, behind what is there, and returns how many. It needs no `start`. */
  replayDeadLetters(): Promise<number>;
  /** As a server's. A message counts as failed once it is given up, however many attempts that took. */
  stats(): Counts & { types: Record<string, TypeStats>; retries: number; partitions: number[] };
  /** Finishes what it has taken. What has not finished by `timeoutMs` (10 s) goes back to NATS, and is counted. */
  shutdown(options?: { timeoutMs?: number }): Promise<{ abandoned: number }>;
}
