// What `serve` shows: messages on stdout, and the bytes of bad frames in its log.
import type { Context } from '../dispatch/handler.js';
import { StatusError, type TagwireError } from '../errors.js';
import { layoutOf } from '../framing/layout.js';
import type { Gateway } from '../nats/types.js';
import { infoOf, type MessageType } from '../schema/message-type.js';
import { type Connection, peerOf } from '../server/connection.js';
import type { Observer } from '../server/hub.js';
import { Server } from '../server/server.js';
import type { Logger } from '../transport/log.js';
import { bodyOf, evidenceOf, headerOf, type Line } from './lines.js';
import type { Output } from './output.js';
import type { Protocol } from './protocol.js';
import type { Settings } from './settings.js';
import { usage } from './usage.js';

type Source = Pick<Context, 'header' | 'payload'>;

/** Prints a server's messages, at the pace that stdout takes them. */
export class Printer {
  readonly #server: Server;
  readonly #output: Output;
  readonly #settings: Settings;
  /** The types that it consumes itself. */
  readonly #own = new Set<MessageType>();

  constructor(server: Server, output: Output, settings: Settings) {
    this.#server = server;
    this.#output = output;
    this.#settings = settings;
  }

  #print(type: MessageType, message: unknown, connection: Connection, source: Source): void {
    const head = { type: type.typeName, id: type.id, peer: peerOf(connection), header: headerOf(source.header) };
    this.#output.print(Object.assign(head, bodyOf(type, message, source, this.#settings.fields)));
  }

  /** Prints the messages that other consumers take. A full stdout holds the sender back, and delays no handler. */
  watchHandlers(): void {
    if (this.#settings.quiet) return;
    Server.hubOf(this.#server).dispatcher.tap = (type, delivery) => {
      if (this.#own.has(type)) return;
      const { inbox } = delivery;
      this.#print(type, delivery.message, inbox.connection as Connection, delivery);
      if (!this.#output.full) return;
      inbox.hold();
      void this.#output.flushed().then(() => inbox.unhold());
    };
  }

  /** Consumes the types that have no consumer. A message is handled once stdout has taken it, or a gateway stored it. */
  takeTheRest({ schema, wire }: Protocol, gateway: Gateway | undefined): void {
    const { dispatcher } = Server.hubOf(this.#server);
    const { route, layout } = wire;
    const claimed = dispatcher.types.length > 0;
    const unseen = this.#settings.quiet && gateway === undefined;
    // Unprinted and unhandled, a message must not be confirmed; and a wrapper's handler takes all its arms.
    if (claimed && (unseen || (route && 'oneof' in route && dispatcher.find(route.oneof.typeName)))) return;
    const byId = layoutOf(layout as string).typed;
    const possible: readonly MessageType[] = route && 'message' in route ? [route.message] : schema.types;
    const types = possible.filter((type) => !byId || infoOf(type).toServer !== undefined);
    if (types.length === 0 && !claimed) {
      throw usage('no message of the schema has a type id; give ids with --id Name=N, --id-option or --id-field');
    }
    for (const type of types) {
      if (dispatcher.find(type.typeName) ?? dispatcher.find(infoOf(type).toServer ?? type.typeName)) continue;
      if (gateway !== undefined) gateway.forward(type);
      else if (unseen) this.#server.handle(type, () => {});
      else this.#consume(type);
    }
  }

  #consume(type: MessageType): void {
    this.#own.add(type);
    this.#server.handleBatch(type, async (batch) => {
      for (const item of batch) this.#print(type, item.message, item.connection, item);
      await this.#output.flushed();
      if (this.#output.error) throw new StatusError('shutdown', 'the server can print nothing more');
    });
  }
}

/**
 * The library never logs a peer's bytes. This adds them to its warnings about bad frames: an observer is told of each
 * just before the warning, which may then be held back by the rate limit.
 */
export class Evidence implements Observer {
  readonly logger: Logger;
  /** Whether a type's payloads may be shown. */
  mayShow: (type: MessageType) => boolean = () => true;
  #latest: { code: string; describe(): Line } | undefined = undefined;

  constructor(inner: Logger) {
    this.logger = {
      debug: (fields, message) => inner.debug(fields, message),
      info: (fields, message) => inner.info(fields, message),
      error: (fields, message) => inner.error(fields, message),
      warn: (fields: { code?: string; reason?: string }, message) => {
        const latest = this.#latest;
        this.#latest = undefined;
        const fits = latest !== undefined && latest.code === (fields.code ?? fields.reason);
        inner.warn(fits ? { ...fields, ...latest.describe() } : fields, message);
      },
    };
  }

  failed: Observer['failed'] = ({ code, error, type, payload }) => {
    const shown = (code === 'bad_payload' || code === 'unknown_type') && (type === undefined || this.mayShow(type));
    this.#latest = shown ? { code, describe: () => evidenceOf(error as TagwireError, payload) } : undefined;
  };

  closed: Observer['closed'] = (_origin, code, error) => {
    const bytes = (error as TagwireError | undefined)?.bytes;
    this.#latest = bytes && { code, describe: () => evidenceOf({}, bytes) };
  };
}
