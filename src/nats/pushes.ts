// Messages to connections on any gateway. They travel on core NATS and are not stored: at most once, like `send`.
import type { MsgHdrs } from '@nats-io/transport-node';
import { checkCount, checkKeys, TagwireError } from '../errors.js';
import { infoOf, type MessageType } from '../schema/message-type.js';
import { Connection } from '../server/connection.js';
import { type Bus, textOf } from './bus.js';
import { escapeText, type Fields, HEADER, sizeOfFields } from './format.js';
import type { Pusher, Recipient, RemoteGroup, Sender } from './types.js';

/** The bytes that NATS has not confirmed reading, past which senders are told to wait. */
const HIGH_WATER = 1024 * 1024;

function checkName(value: string, what: string): string {
  if (typeof value === 'string') return escapeText(value);
  throw new TagwireError('bad_option', `${what} must be a string, not a value of type ${typeof value}`);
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
  senderOf(headers: MsgHdrs | undefined): Sender {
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
    bus.checkSize(type.typeName, payload, fields, 0);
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
