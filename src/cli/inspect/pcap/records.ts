// The two file formats of tcpdump and Wireshark: pcap, and pcapng.
import { Window } from '../../../wire/window.js';
import { usage } from '../../usage.js';

export interface PacketRecord {
  readonly linkType: number;
  /** In seconds since 1970. pcapng's simple packets have none. */
  readonly time: number | undefined;
  /** What was saved of the packet, and how long that was on the wire. */
  readonly bytes: Buffer;
  readonly size: number;
}

interface Interface {
  readonly linkType: number;
  readonly ticksPerSecond: number;
  readonly offsetSeconds: number;
}

const SECTION = 0x0a0d0d0a;
const [INTERFACE, OLD_PACKET, SIMPLE_PACKET, PACKET] = [1, 2, 3, 6];
const [RESOLUTION, TIME_OFFSET] = [9, 14];
const LARGEST_RECORD = 64 * 1024 * 1024;
const MOST_INTERFACES = 65_536;

const OPENINGS = [
  'a1b2c3d4',
  'd4c3b2a1',
  'a1b23c4d',
  '4d3cb2a1',
  '0a0d0d0a........1a2b3c4d',
  '0a0d0d0a........4d3c2b1a',
];

/** Whether some input is a packet capture; undefined while too little has come to tell. */
export function isCapture(head: Buffer): boolean | undefined {
  const text = head.toString('hex', 0, 12);
  const opening = OPENINGS.find((each) => new RegExp(`^${each.slice(0, text.length)}`).test(text));
  return opening === undefined ? false : opening.length <= text.length || undefined;
}

/** Splits a capture into its packets as it arrives, and holds one at a time. */
export class RecordReader {
  readonly #name: string;
  readonly #window = new Window();
  #format: 'pcap' | 'pcapng' | undefined = undefined;
  #isLittle = false;
  #interfaces: Interface[] = [];
  /** Where in the file the next record starts. */
  #offset = 0;

  constructor(name: string) {
    this.#name = name;
  }

  /** How many bytes of an unfinished record it holds. */
  get buffered(): number {
    return this.#window.buffered;
  }

  /** Throws where the file is damaged. */
  *push(bytes: Buffer): Generator<PacketRecord> {
    this.#window.push(bytes);
    for (let head = this.#front(12); head !== undefined; head = this.#front(12)) {
      const block = this.#front(this.#sizeOf(head));
      if (block === undefined) return;
      const record = this.#format === 'pcapng' ? this.#readBlock(block) : this.#readPcap(block);
      this.#window.advance(block.length);
      this.#offset += block.length;
      if (record !== undefined) yield record;
    }
  }

  /** The next `size` bytes in one piece, once they are there. */
  #front(size: number): Buffer | undefined {
    const window = this.#window;
    if (window.buffered < size) return undefined;
    while (window.end - window.position < size) {
      if (window.tryNextChunk()) continue;
      window.resize(size);
      window.tryFill();
    }
    return window.chunk.slice(window.position, window.position + size);
  }

  #u16(bytes: Buffer, at: number): number {
    return this.#isLittle ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at);
  }

  #u32(bytes: Buffer, at: number): number {
    return this.#isLittle ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
  }

  #damaged(what: string): never {
    throw usage(`${this.#name}, byte ${this.#offset}: the capture is damaged: ${what}; pcapfix may repair it`);
  }

  #sizeOf(head: Buffer): number {
    if (this.#format !== 'pcap' && head.readUInt32BE(0) === SECTION) {
      this.#format = 'pcapng';
      this.#isLittle = head[8] === 0x4d;
    }
    if (this.#format === undefined) return 24;
    const size = this.#format === 'pcap' ? 16 + this.#u32(head, 8) : this.#u32(head, 4);
    if (size > LARGEST_RECORD || size < 12) this.#damaged(`a record announces ${size} bytes`);
    return size;
  }

  #readPcap(block: Buffer): PacketRecord | undefined {
    if (this.#format === undefined) {
      this.#format = 'pcap';
      this.#isLittle = block[0] !== 0xa1;
      const ticksPerSecond = this.#u32(block, 0) === 0xa1b23c4d ? 1e9 : 1e6;
      // The upper bits say whether frames end in their check sequence.
      this.#interfaces = [{ linkType: this.#u32(block, 20) & 0xffff, ticksPerSecond, offsetSeconds: 0 }];
      return undefined;
    }
    const [{ linkType, ticksPerSecond }] = this.#interfaces;
    const time = this.#u32(block, 0) + this.#u32(block, 4) / ticksPerSecond;
    return { linkType, time, bytes: block.subarray(16), size: this.#u32(block, 12) };
  }

  #readBlock(block: Buffer): PacketRecord | undefined {
    const type = this.#u32(block, 0);
    const end = block.length - 4;
    const least = { [INTERFACE]: 16, [OLD_PACKET]: 28, [SIMPLE_PACKET]: 12, [PACKET]: 28 }[type] ?? 8;
    if (this.#u32(block, end) !== block.length || end < least) this.#damaged("a block's lengths disagree");
    if (type === SECTION) this.#interfaces = [];
    if (type === INTERFACE) this.#addInterface(block.subarray(8, end));
    if (type !== PACKET && type !== OLD_PACKET && type !== SIMPLE_PACKET) return undefined;
    const index = type === PACKET ? this.#u32(block, 8) : type === OLD_PACKET ? this.#u16(block, 8) : 0;
    const { linkType, ticksPerSecond, offsetSeconds } =
      this.#interfaces[index] ?? this.#damaged(`a packet is from interface ${index}, which no block describes`);
    if (type === SIMPLE_PACKET) {
      const size = this.#u32(block, 8);
      // The padding of a packet that was cut off cannot be told from its last bytes.
      return { linkType, time: undefined, bytes: block.subarray(12, 12 + size <= end ? 12 + size : end - 3), size };
    }
    const saved = this.#u32(block, 20);
    if (28 + saved > end) this.#damaged('a packet is longer than its block');
    const ticks = this.#u32(block, 12) * 2 ** 32 + this.#u32(block, 16);
    const time = offsetSeconds + ticks / ticksPerSecond;
    return { linkType, time, bytes: block.subarray(28, 28 + saved), size: this.#u32(block, 24) };
  }

  #addInterface(body: Buffer): void {
    let [ticksPerSecond, offsetSeconds] = [1e6, 0];
    for (let at = 8; at + 4 <= body.length; at += 4 + ((this.#u16(body, at + 2) + 3) & ~3)) {
      const [code, value] = [this.#u16(body, at), body.subarray(at + 4, at + 4 + this.#u16(body, at + 2))];
      if (code === RESOLUTION && value.length === 1) ticksPerSecond = (value[0] & 128 ? 2 : 10) ** (value[0] & 127);
      if (code === TIME_OFFSET && value.length === 8) {
        offsetSeconds = Number(this.#isLittle ? value.readBigInt64LE() : value.readBigInt64BE());
      }
    }
    if (this.#interfaces.length === MOST_INTERFACES) this.#damaged(`it has over ${MOST_INTERFACES} interfaces`);
    this.#interfaces.push({ linkType: this.#u16(body, 0), ticksPerSecond, offsetSeconds });
  }
}
