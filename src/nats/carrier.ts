import type { Msg, MsgHdrs } from '@nats-io/transport-node';
import type { Carrier, Claim, ClaimListener } from '../fleet/carrier.js';
import { FIELD, type Fields, type Packet } from '../fleet/packet.js';
import type { Log } from '../platform/log.js';
import { ClaimBucket } from './claim-bucket.js';
import { escapeText, unescapeText } from './format.js';
import { GatewayList } from './gateway-list.js';
import type { JetStreamSetup } from './jetstream-setup.js';
import type { NatsSession } from './session.js';

const NO_RESPONDERS = 503;

/** Headers are slow to parse, so they are parsed only when `fields` is read. */
class ReceivedPacket implements Packet {
  readonly payload: Uint8Array;
  readonly replyTo: string | undefined;
  readonly #message: Msg;
  #fields: Fields | undefined = undefined;

  constructor(message: Msg) {
    this.payload = message.data;
    this.replyTo = message.reply || undefined;
    this.#message = message;
  }

  get fields(): Fields {
    this.#fields ??= fieldsOf(this.#message.headers);
    return this.#fields;
  }
}

export function fieldsOf(headers: MsgHdrs | undefined): Fields {
  const fields: Fields = {};
  for (const [name, [value]] of headers ?? []) if (name.startsWith('Tagwire-')) fields[name] = unescapeText(value);
  return fields;
}

/** Packets as core NATS messages, which are not stored; and claims in a key-value bucket. */
export class NatsCarrier implements Carrier {
  readonly id: string;
  readonly name = 'NATS';
  readonly log: Log;
  readonly routesByKey: boolean;
  readonly #session: NatsSession;
  readonly #inbox: string;
  readonly #gateways: GatewayList;
  readonly #bucket: ClaimBucket;

  constructor(session: NatsSession, streams: JetStreamSetup) {
    this.id = session.id;
    this.log = session.log;
    this.routesByKey = session.options.directPushes === true;
    this.#session = session;
    this.#inbox = `${session.inbox()}.`;
    this.#gateways = new GatewayList(session);
    this.#bucket = new ClaimBucket(session, streams);
  }

  get isOnline(): boolean {
    return this.#session.online && !this.#session.nats.isClosed();
  }

  publish(topic: string, packet: Packet, token?: number): void {
    this.#write(`${this.#session.names.prefix}.${topic}`, packet, token === undefined ? '' : this.#inbox + token);
  }

  answer(replyTo: string, packet: Packet): void {
    this.#write(replyTo, packet, '');
  }

  #write(subject: string, { fields, payload }: Packet, reply: string): void {
    let escaped: Fields | undefined;
    for (const name in fields) {
      if (fields[name] === undefined) continue;
      escaped ??= {};
      escaped[name] = escapeText(fields[name]);
    }
    this.#session.checkSize(fields[FIELD.type] ?? 'message', payload, escaped ?? fields, 0);
    this.#session.publish(subject, payload, escaped ? { headers: this.#session.headers(escaped), reply } : { reply });
  }

  onAnswer(take: (token: number, packet: Packet | undefined) => void): void {
    this.#session.subscribe(`${this.#inbox}*`, (message) => {
      const hasNoResponders = message.data.length === 0 && message.headers?.code === NO_RESPONDERS;
      take(
        Number(message.subject.slice(this.#inbox.length)),
        hasNoResponders ? undefined : new ReceivedPacket(message),
      );
    });
  }

  subscribe(topic: string, take: (packet: Packet) => void): () => void {
    const { names, nats } = this.#session;
    if (nats.isClosed()) return () => {};
    const subscription = this.#session.subscribe(`${names.prefix}.${topic}`, (message) =>
      take(new ReceivedPacket(message)),
    );
    return () => subscription.unsubscribe();
  }

  flush(): Promise<void> {
    return this.#session.flush();
  }

  peers(): Promise<ReadonlySet<string>> {
    return this.#gateways.ids();
  }

  record(claim: Claim, isWanted: () => boolean): Promise<number> {
    return this.#bucket.put(claim, isWanted);
  }

  watchClaims(listener: ClaimListener): void {
    this.#bucket.setListener(listener);
  }

  /** For a gateway, once it answers what other processes ask. */
  announce(): void {
    this.#gateways.announce();
  }

  close(): void {
    this.#gateways.close();
    this.#bucket.close();
  }
}
