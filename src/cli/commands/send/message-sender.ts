import { asBytes } from '#platform';
import { Writer } from '../../../codec/writer.js';
import { TagwireError } from '../../../errors.js';
import { idOf } from '../../../schema/message-type.js';
import { CALL, writeWrapped } from '../../../wire/control.js';
import type { Wire } from '../../../wire/wire.js';
import type { PlacedMessage } from '../../input/message-groups.js';
import { usage } from '../../usage.js';
import type { Exchange } from './exchange.js';

/** Turns the input into frames, and counts them. */
export class MessageSender {
  sent = 0;
  /** Those that went out without being read as frames. */
  bytes = 0;
  readonly #wire: Wire;
  readonly #exchange: Exchange;
  readonly #confirming: boolean;
  readonly #source: string;

  constructor(wire: Wire, exchange: Exchange, confirming: boolean, source: string) {
    this.#wire = wire;
    this.#exchange = exchange;
    this.#confirming = confirming;
    this.#source = source;
  }

  /** Sends a group, up to the first item that is wrong, and then throws that. */
  async send(
    group: Iterable<PlacedMessage | Buffer>,
    ready: () => Promise<void>,
    write: (bytes: Buffer) => void,
  ): Promise<void> {
    const writer = new Writer(4096);
    const items: [item: PlacedMessage | Buffer, call: number][] = [];
    let end = 0;
    let fault: unknown;
    try {
      for (const item of group) {
        const call = this.#exchange.open.nextId();
        this.#encode(writer, item, call);
        items.push([item, call]);
        end = writer.position;
      }
    } catch (thrown) {
      fault = thrown;
    }
    if (items.length > 0) await ready();
    for (const [item, call] of items) {
      if (item instanceof Uint8Array) this.bytes += item.length;
      else {
        if (this.#confirming) this.#exchange.open.set(call, item.place);
        else if (item.type.reply !== undefined) this.#exchange.owed++;
        this.sent++;
      }
    }
    if (end > 0) write(asBytes(writer.buffer.subarray(0, end)));
    if (fault !== undefined) throw fault;
  }

  #encode(writer: Writer, item: PlacedMessage | Buffer, call: number): void {
    if (item instanceof Uint8Array) {
      writer.raw(item);
      return;
    }
    const { type, message, header, place } = item;
    try {
      if (this.#confirming) writeWrapped(writer, CALL, call, idOf(type, 'toServer'), type, message);
      else this.#wire.encoder.write(writer, type, message, header);
    } catch (thrown) {
      throw thrown instanceof TagwireError ? usage(`${this.#source}, ${place}: ${thrown.message}`) : thrown;
    }
  }
}
