import type { Duplex } from 'node:stream';
import { printable } from '../codec/fault.js';
import { type Delivery, OPENED } from '../dispatch/delivery.js';
import { Dispatcher } from '../dispatch/dispatcher.js';
import type { Failure } from '../dispatch/handler.js';
import type { Reply } from '../dispatch/reply.js';
import { isThenable } from '../dispatch/running.js';
import { Tally } from '../dispatch/tally.js';
import { peerError, TagwireError } from '../errors.js';
import type { MessageType, Untyped } from '../schema/message-type.js';
import { diagnose } from '../transport/diagnose.js';
import { callHook, reportFailure } from '../transport/failures.js';
import type { LinkOptions } from '../transport/link.js';
import { Log } from '../transport/log.js';
import type { Wire } from '../transport/wire.js';
import { Census } from './census.js';
import { Connection, type Origin, peerOf } from './connection.js';
import { DeadLetters } from './dead-letters.js';
import { checkDeadlines, sweepIntervalOf } from './deadlines.js';
import { type Limits, limitsOf } from './limits.js';
import type { ServerOptions } from './options.js';
import { Roster } from './roster.js';
import { Session } from './session.js';

/** How tagwire's own tools watch a server beside the application's hooks. */
export interface Observer {
  opened?(session: Session): void;
  failed?(failure: Failure<Connection>): void;
  /** Also for a peer that was turned away before it had a connection. */
  closed?(origin: Origin, reason: string, error: Error | undefined): void;
}

/** What a server's connections share. */
export class Hub {
  readonly options: ServerOptions<Untyped>;
  readonly limits: Limits;
  readonly log: Log;
  readonly dispatcher: Dispatcher;
  readonly linkOptions: LinkOptions;
  readonly census: Census;
  readonly deadLetters: DeadLetters | undefined;
  readonly roster = new Roster();
  /** A session stays until its last handler has returned. */
  readonly sessions = new Set<Session>();
  readonly closes = new Tally();
  readonly observers = new Set<Observer>();
  /** The promises that `onClose` has returned and not settled. */
  readonly closeHooks = new Set<PromiseLike<unknown>>();
  unsentBytes = 0;
  shuttingDown = false;
  /** Called when the last session has gone. */
  onEmpty: (() => void) | undefined = undefined;

  #lastId = 0;
  #sweeper: NodeJS.Timeout | undefined = undefined;
  #shedding = false;

  constructor(options: ServerOptions<Untyped>) {
    this.options = options;
    this.limits = limitsOf(options.limits);
    this.log = new Log(options.logger);
    this.census = new Census(this.limits);
    const { maxBufferedBytes, maxDecodedObjects, maxFrameBytes } = this.limits;
    this.dispatcher = new Dispatcher({
      direction: 'toServer',
      maxBufferedBytes,
      maxDecodedObjects,
      guard: options.guard,
      onFailure: (failure, delivery) => this.#report(failure, delivery),
    });
    this.linkOptions = {
      dispatcher: this.dispatcher,
      maxFrameBytes,
    };
    this.deadLetters = options.deadLetters === undefined ? undefined : new DeadLetters(options.deadLetters, this.log);
  }

  /** Starts serving a stream whose handshakes are done, unless a limit refuses it. */
  open(stream: Duplex, wire: Wire, origin: Origin): Connection | undefined {
    const refusal = this.shuttingDown
      ? peerError('shutdown', 'the server is shutting down')
      : this.census.enter(origin.remoteAddress);
    if (refusal !== undefined) {
      this.turnAway(stream, origin, refusal);
      return undefined;
    }
    const session = new Session(this, stream, wire, new Connection(++this.#lastId, origin));
    this.sessions.add(session);
    this.#sweeper ??= this.#startSweeping();
    for (const observer of this.observers) observer.opened?.(session);
    session.begin();
    return session.connection;
  }

  turnAway(stream: Duplex, origin: Origin, error: TagwireError): void {
    stream.on('error', () => {}).destroy();
    this.#noteClose(origin, error.code, error.code === 'shutdown' || error.code === 'end' ? undefined : error);
  }

  /** The last step of a session's life. */
  finish(session: Session): void {
    this.retire(session);
    const { onClose } = this.options;
    const result =
      onClose &&
      callHook(this.log, 'onClose', () => onClose(session.connection, session.reason as string, session.error));
    if (!isThenable(result)) return;
    this.closeHooks.add(result);
    result.then(() => this.closeHooks.delete(result));
  }

  /** Stops counting a session. At the shutdown deadline this comes before its stuck handler has returned. */
  retire(session: Session): void {
    if (!this.sessions.delete(session)) return;
    const { connection, reason = 'closed', error, intake } = session;
    const lateFrames = session.cutoff?.lateFrames ?? 0;
    this.census.leave(connection.remoteAddress);
    this.#noteClose(connection, reason, error);
    if (error === undefined && (lateFrames > 0 || intake.discarded)) {
      const fields = { peer: peerOf(connection), reason, frames: lateFrames, bytes: intake.discarded };
      this.log.limited('warn', 'discarded', () => [
        fields,
        'input that came as the connection was closing was not handled',
      ]);
    }
    if (this.sessions.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
    this.onEmpty?.();
  }

  #noteClose(origin: Origin, reason: string, error: Error | undefined): void {
    this.closes.add(reason);
    for (const observer of this.observers) observer.closed?.(origin, reason, error);
    const fields = { peer: peerOf(origin), reason };
    // A reset between frames is how health checks and phones leave.
    if (error === undefined || (reason === 'reset' && !(error instanceof TagwireError))) {
      this.log.logger.debug(fields, 'connection closed');
    } else {
      const err = reason === 'connect_failed' ? error : undefined;
      this.log.limited('warn', reason, () => [{ ...fields, err }, `connection closed: ${printable(error.message)}`]);
    }
  }

  #report(failure: Failure<Connection>, delivery: Delivery): Reply | undefined {
    const { connection } = failure;
    if (delivery.position === 0 && delivery.call === undefined) diagnoseFirst(failure, delivery);
    for (const observer of this.observers) observer.failed?.(failure);
    if (this.deadLetters !== undefined && this.#mayStore(failure, delivery)) this.deadLetters.add(failure);
    const where = (): object => ({ peer: peerOf(connection), key: connection.key, position: delivery.position });
    return reportFailure(this.log, failure, where, this.options.onFailure);
  }

  /** A replay would take a message past the guard, so one that never reached the guard is put to it now. */
  #mayStore({ type, connection, code }: Failure<Connection>, delivery: Delivery): boolean {
    if (!delivery.consumer.settings.deadLetters) return false;
    if (delivery.state & OPENED) return true;
    const unstarted = code === 'dropped' || code === 'connection_closed' || code === 'shutdown';
    return unstarted && this.dispatcher.refusalOf(type as MessageType, connection) === undefined;
  }

  /** Closes the largest backlogs until the total is within its limit. */
  shedBacklogs(): void {
    if (this.#shedding) return;
    this.#shedding = true;
    const most = this.limits.maxTotalWriteBytes;
    const backlogs = Array.from(this.sessions, (session) => ({ session, unsent: session.countUnsent() }));
    for (const { session, unsent } of backlogs.filter((each) => each.unsent > 0).sort((a, b) => b.unsent - a.unsent)) {
      if (this.unsentBytes <= most) break;
      const why = `its ${unsent} unsent bytes were the largest backlog, and maxTotalWriteBytes is ${most}`;
      session.cut('slow_reader', peerError('slow_reader', why));
    }
    this.#shedding = false;
  }

  #startSweeping(): NodeJS.Timeout {
    const interval = sweepIntervalOf(this.limits);
    // Each sweep counts as one interval, so time for which this process was too busy to read is not the peers'.
    return setInterval(() => {
      for (const session of this.sessions) checkDeadlines(session, this.limits, interval);
    }, interval).unref();
  }
}

/** A first frame that means nothing is usually a header that was misread, and its chunk starts with that header. */
function diagnoseFirst({ code, type, error, connection }: Failure<Connection>, { chunk }: Delivery): void {
  const { wire } = Connection.sessionOf(connection);
  // An envelope that could be opened has left the chunk behind.
  const hasHeader = wire.inPlace || (type === undefined && code === 'bad_payload');
  if (hasHeader && (code === 'unknown_type' || code === 'bad_payload')) {
    error.message += diagnose(chunk.bytes, wire.headers, true);
  }
}
