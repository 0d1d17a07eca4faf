// From a captured packet, through its link and IP headers, to a TCP segment.
import { SocketAddress } from 'node:net';
import type { PacketRecord } from './records.js';

export const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];

export interface End {
  /** The address's bytes, as hex. */
  readonly host: string;
  readonly port: number;
}

export interface Segment {
  readonly time: number | undefined;
  readonly from: End;
  readonly to: End;
  readonly flags: number;
  readonly sequence: number;
  readonly acknowledged: number;
  /** What was saved of the payload, and how long that was. */
  readonly bytes: Buffer;
  readonly size: number;
}

/** Why a packet that may have held TCP cannot be read. */
export type Unreadable = 'link' | 'fragment' | 'headers';

const TCP = 6;
const VLAN_TAGS = [0x8100, 0x88a8, 0x9100];
const [IPV4, IPV6] = [0x0800, 0x86dd];
const [FRAGMENT, AUTHENTICATION] = [44, 51];
const IPV6_EXTENSIONS = [0, 43, FRAGMENT, AUTHENTICATION, 60];

/** By link type: the size of its header, and where in that the EtherType is, if it has one. */
const LINKS: Record<number, [size: number, etherType?: number]> = {
  0: [4], // BSD loopback
  1: [14, 12], // Ethernet
  12: [0], // raw IP, as some systems number it
  14: [0],
  101: [0], // raw IP
  108: [4], // OpenBSD loopback
  113: [16, 14], // Linux cooked
  228: [0], // IPv4
  229: [0], // IPv6
  276: [20, 0], // Linux cooked, version 2
};

/** Nothing, for a packet that is not TCP. */
export function segmentOf(record: PacketRecord): Segment | Unreadable | undefined {
  const { bytes, linkType } = record;
  if (LINKS[linkType] === undefined) return 'link';
  let [at, typeAt] = LINKS[linkType];
  for (; typeAt !== undefined && at <= bytes.length; [typeAt, at] = [at + 2, at + 4]) {
    const type = bytes.readUInt16BE(typeAt);
    if (type === IPV4 || type === IPV6) break;
    if (!VLAN_TAGS.includes(type)) return undefined;
  }
  if (at + 20 > bytes.length) return 'headers';
  const version = bytes[at] >> 4;
  return version === 4 ? fromIpv4(record, at) : version === 6 ? fromIpv6(record, at) : undefined;
}

function fromIpv4(record: PacketRecord, at: number): Segment | Unreadable | undefined {
  const { bytes } = record;
  if (bytes[at + 9] !== TCP) return undefined;
  if (bytes.readUInt16BE(at + 6) & 0x3fff) return 'fragment';
  const size = bytes.readUInt16BE(at + 2);
  const headerSize = 4 * (bytes[at] & 15);
  // A length of 0 is left for the network card to fill in, as it splits the segment.
  const end = size === 0 ? record.size : at + size;
  return headerSize < 20 ? 'headers' : fromTcp(record, at + headerSize, end, at + 12, 4);
}

function fromIpv6(record: PacketRecord, start: number): Segment | Unreadable | undefined {
  const { bytes } = record;
  const size = bytes.readUInt16BE(start + 4);
  let [next, at] = [bytes[start + 6], start + 40];
  while (IPV6_EXTENSIONS.includes(next)) {
    if (at + 8 > bytes.length) return 'headers';
    if (next === FRAGMENT && bytes.readUInt16BE(at + 2) & 0xfff9) return bytes[at] === TCP ? 'fragment' : undefined;
    [next, at] = [bytes[at], at + 8 + bytes[at + 1] * (next === AUTHENTICATION ? 4 : 8)];
  }
  return next === TCP ? fromTcp(record, at, size === 0 ? record.size : start + 40 + size, start + 8, 16) : undefined;
}

function fromTcp(
  { bytes, time }: PacketRecord,
  at: number,
  end: number,
  hosts: number,
  width: number,
): Segment | Unreadable {
  const start = at + 4 * (bytes[at + 12] >> 4);
  if (at + 14 > bytes.length || start < at + 20 || start > end) return 'headers';
  const endOf = (side: number): End => ({
    host: bytes.toString('hex', hosts + side * width, hosts + (side + 1) * width),
    port: bytes.readUInt16BE(at + 2 * side),
  });
  return {
    time,
    from: endOf(0),
    to: endOf(1),
    flags: bytes[at + 13],
    sequence: bytes.readUInt32BE(at + 4),
    acknowledged: bytes.readUInt32BE(at + 8),
    bytes: bytes.subarray(start, end),
    size: end - start,
  };
}

/** `address:port`, as `serve` and `proxy` name a peer. */
export function showEnd({ host, port }: End): string {
  if (host.length === 8) return `${Buffer.from(host, 'hex').join('.')}:${port}`;
  return `[${new SocketAddress({ address: host.replace(/.{4}(?=.)/g, '$&:'), family: 'ipv6' }).address}]:${port}`;
}
