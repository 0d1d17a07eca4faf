import type { Msg, MsgHdrs } from '@nats-io/transport-node';
import type { Carrier, Claim, ClaimListener } from '../fleet/carrier.js';
import { FIELD, type Fields, type Packet } from '../fleet/packet.js';
import type { Log } from '../platform/log.js';
import type { Bus } from './bus.js';
import { ClaimBucket } from './claim-bucket.js';
import { escapeText, unescapeText } from './format.js';
import { GatewayList } from './gateway-list.js';
import type { Streams } from './streams.js';

const NO_RESPONDERS = 503;

/** Headers are slow to parse, so that waits until they are read. */
export class ReceivedPacket implements Packet {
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
  readonly #bus: Bus;
  readonly #inbox: string;
  readonly #gateways: GatewayList;
  readonly #bucket: ClaimBucket;

  constructor(bus: Bus, streams: Streams) {
    this.id = bus.id;
    this.log = bus.log;
    this.routesByKey = bus.options.directPushes === true;
    this.#bus = bus;
    this.#inbox = `${bus.inbox()}.`;
    this.#gateways = new GatewayList(bus);
    this.#bucket = new ClaimBucket(bus, streams);
  }

  get isOnline(): boolean {
    return this.#bus.online && !this.#bus.nats.isClosed();
  }

  publish(topic: string, packet: Packet, token?: number): void {
    this.#write(`${this.#bus.names.prefix}.${topic}`, packet, token === undefined ? '' : this.#inbox + token);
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
    this.#bus.checkSize(fields[FIELD.type] ?? 'message', payload, escaped ?? fields, 0);
    this.#bus.publish(subject, payload, escaped ? { headers: this.#bus.headers(escaped), reply } : { reply });
  }

  onAnswer(take: (token: number, packet: Packet | undefined) => void): void {
    this.#bus.subscribe(`${this.#inbox}*`, (message) => {
      const isUnheard = message.data.length === 0 && message.headers?.code === NO_RESPONDERS;
      take(Number(message.subject.slice(this.#inbox.length)), isUnheard ? undefined : new ReceivedPacket(message));
    });
  }

  subscribe(topic: string, take: (packet: Packet) => void): () => void {
    const { names, nats } = this.#bus;
    if (nats.isClosed()) return () => {};
    const subscription = this.#bus.subscribe(`${names.prefix}.${topic}`, (message) =>
      take(new ReceivedPacket(message)),
    );
    return () => subscription.unsubscribe();
  }

  flush(): Promise<void> {
    return this.#bus.flush();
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
