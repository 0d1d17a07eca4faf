// Messages to connections on any gateway. They travel on core NATS and are not stored: at most once, like `send`.
import type { Msg } from '@nats-io/transport-node';
import { checkCount, checkKeys, TagwireError } from '../errors.js';
import { defineType, infoOf, type MessageType } from '../schema/message-type.js';
import { Connection, type Origin } from '../server/connection.js';
import { Server } from '../server/server.js';
import { type Bus, textOf } from './bus.js';
import { escapeText, type Fields, HEADER, sizeOfFields } from './format.js';
import type { Pusher, Recipient, RemoteGroup, Sender } from './types.js';

/** The bytes that NATS has not confirmed reading, past which senders are told to wait. */
const HIGH_WATER = 1024 * 1024;
const MOST_HEADER_BYTES = 65_535;

function checkName(value: string, what: string): string {
  if (typeof value === 'string') return escapeText(value);
  throw new TagwireError('bad_option', `${what} must be a string, not a value of type ${typeof value}`);
}

/** Throws unless a message fits into NATS, with `spare` bytes left over. */
export function checkSize(bus: Bus, typeName: string, payload: Uint8Array, fields: Fields, spare: number): void {
  const overhead = sizeOfFields(fields) + spare;
  if (overhead > MOST_HEADER_BYTES) {
    throw new TagwireError(
      'too_large_for_nats',
      `the keys of this ${typeName} take more than NATS's 64 KiB of headers`,
    );
  }
  if (payload.length + overhead <= bus.maxPayload) return;
  const sizes = `${payload.length} bytes, and NATS has room for ${bus.maxPayload - overhead}`;
  throw new TagwireError('too_large_for_nats', `this ${typeName} has ${sizes}; raise max_payload on the NATS servers`);
}

/** The sending side, which gateways and workers share. */
export class Pushes implements Pusher {
  readonly #bus: Bus;
  #unflushed = 0;
  #flushing: Promise<void> | undefined = undefined;

  constructor(bus: Bus) {
    this.#bus = bus;
  }

  find(key: string): Recipient {
    const fields = { [HEADER.to]: checkName(key, 'a key') };
    return { send: (type, message) => this.#push('key', fields, type, message), drained: this.#drained };
  }

  group(name: string): RemoteGroup {
    const to = checkName(name, "a group's name");
    const broadcast: RemoteGroup['broadcast'] = (type, message, options = {}) => {
      checkKeys(options, ['except', 'skipAboveBytes'], 'broadcast');
      const { except } = options;
      const most = checkCount(options.skipAboveBytes ?? Infinity, 'skipAboveBytes', 0);
      const fields = {
        [HEADER.to]: to,
        [HEADER.except]:
          except instanceof Connection ? `${this.#bus.id}.${except.id}` : except && escapeText(except.id),
        [HEADER.skipAboveBytes]: most < Infinity ? String(most) : undefined,
      };
      return this.#push('group', fields, type, message);
    };
    return { name, broadcast, drained: this.#drained };
  }

  /** The connection that a stored message came from. One that no gateway published has an empty `id`. */
  senderOf({ headers }: Msg): Sender {
    const id = textOf(headers, HEADER.connection) ?? '';
    const [, host, port] = /^\[?(.*?)\]?(?::(\d+))?$/.exec(textOf(headers, HEADER.peer) ?? 'local') ?? [];
    return {
      id,
      key: textOf(headers, HEADER.key),
      remoteAddress: host === 'local' ? undefined : host,
      remotePort: port === undefined ? undefined : Number(port),
      send: (type, message) => {
        const gateway = /^(\w{1,64})\./.exec(id)?.[1];
        return !!gateway && this.#push(`connection.${gateway}`, { [HEADER.to]: escapeText(id) }, type, message);
      },
      drained: this.#drained,
    };
  }

  #push(kind: string, to: Fields, type: MessageType, message: unknown): boolean {
    const bus = this.#bus;
    const typeId = infoOf(type).toClient?.toString();
    const payload = type.encode(message);
    const fields = { ...to, [HEADER.type]: escapeText(type.typeName), [HEADER.typeId]: typeId };
    checkSize(bus, type.typeName, payload, fields, 0);
    if (!bus.publish(`${bus.names.prefix}.push.${kind}`, payload, { headers: bus.headers(fields) })) {
      bus.warn('nats_push', `a push of ${type.typeName} was not sent, since NATS is away`);
      return false;
    }
    this.#unflushed += payload.length + sizeOfFields(fields);
    if (this.#unflushed >= HIGH_WATER / 2) void this.#drained();
    return this.#unflushed < HIGH_WATER;
  }

  readonly #drained = async (): Promise<void> => {
    // One that is under way may have begun before the last push.
    if (this.#flushing !== undefined) await this.#flushing;
    const covered = this.#unflushed;
    if (covered === 0) return;
    this.#flushing ??= this.#bus.flush().then(() => {
      this.#unflushed -= covered;
      this.#flushing = undefined;
    });
    await this.#flushing;
  };
}

/** A gateway needs no schema for what it passes on: every layout and route can frame a name, an id and bytes. */
function typeOf({ headers }: Msg): MessageType<Uint8Array> {
  const [typeName, id] = [textOf(headers, HEADER.type), textOf(headers, HEADER.typeId)];
  if (typeName === undefined && !id) throw new Error(`a push needs ${HEADER.type} or ${HEADER.typeId}`);
  const same = (bytes: Uint8Array): Uint8Array => bytes;
  return defineType({ id: id ? Number(id) : undefined, typeName: typeName ?? `raw.${id}`, encode: same, decode: same });
}

/** Passes every process's pushes on to this server's connections. */
export function deliverPushes(bus: Bus, server: Server): void {
  const byId = new Map(server.connections.map((connection) => [connection.id, connection]));
  Server.hubOf(server).observers.add({
    opened: ({ connection }) => void byId.set(connection.id, connection),
    closed: (origin: Origin) => void (origin instanceof Connection && byId.delete(origin.id)),
  });
  const local = (id: string | undefined): Connection | undefined =>
    id?.startsWith(`${bus.id}.`) ? byId.get(Number(id.slice(bus.id.length + 1))) : undefined;
  const listen = (kind: string, deliver: (to: string, push: Msg) => unknown): void => {
    bus.subscribe(`${bus.names.prefix}.push.${kind}`, (push) => {
      const to = textOf(push.headers, HEADER.to);
      if (to === undefined) throw new Error(`a push needs ${HEADER.to}`);
      deliver(to, push);
    });
  };
  listen('key', (to, push) => server.find(to)?.send(typeOf(push), push.data));
  listen(`connection.${bus.id}`, (to, push) => local(to)?.send(typeOf(push), push.data));
  listen('group', (to, push) => {
    const group = server.group(to);
    if (group.size === 0) return;
    const except = local(textOf(push.headers, HEADER.except));
    const skipAboveBytes = Number(textOf(push.headers, HEADER.skipAboveBytes) ?? Infinity);
    group.broadcast(typeOf(push), push.data, { except, skipAboveBytes });
  });
}
