// Peers of several checked layouts ask, are asked and get broadcasts, over lines that split and damage their bytes.
import fc from 'fast-check';
import { createServer } from 'tagwire';
import { expect, test } from 'vitest';
import { Note, Ping } from '../support/messages.js';
import { range, recorder } from '../support/sockets.js';
import { checkModel, connectOver, createLine, expectEmpty, outcomeOf, sleep, UNHURRIED } from './support.js';

/** Each numbers its requests, and all but the last read on after damage. */
const WIRES = [
  { layout: 'cobs,type:u8,seq:u8,payload,crc:u32le=crc32' },
  { layout: 'slip,type:u8,seq:u8,payload,crc:u32be=crc32c' },
  { layout: 'hdlc,0xff03,type:u8,seq:u16be,payload,crc:u32le=crc32' },
  { layout: '0xaa55,len:u16be,type:u8,seq:u8,head:u16be=crc16-x25,payload,crc:u32le=crc32', resync: true },
  { layout: 'len:u16be,type:u8,seq:u8,payload,crc:u32le=crc32' },
];
const ms = fc.constantFrom(0, 0, 1, 3, 10);
const damage = fc.oneof(fc.constant([]), fc.array(fc.oneof(fc.nat(100), fc.nat(2000)), { maxLength: 3 }));
const scenario = fc.record({
  peers: fc.array(
    fc.record({
      wire: fc.nat(WIRES.length - 1),
      bytesPerMs: fc.constantFrom(Infinity, Infinity, 3001, 499),
      up: damage,
      down: damage,
    }),
    { minLength: 1, maxLength: 4 },
  ),
  jobs: fc.array(
    fc.record({
      kind: fc.constantFrom('request', 'request', 'ask', 'broadcast', 'broadcast'),
      peer: fc.nat(3),
      afterMs: ms,
      handleMs: ms,
      /** The largest is shared, and not copied for each member. */
      size: fc.constantFrom(0, 7, 7, 253, 254, 600, 17_000),
    }),
    { maxLength: 25, size: 'max' },
  ),
  ordering: fc.constantFrom('connection', 'none'),
});

/** It is full of every layout's delimiters and escapes. */
const SPECIAL = [0x00, 0xc0, 0xdb, 0x7e, 0x7d, 0xaa, 0x55, 1, 2];
const dataOf = (n, size) => Buffer.from(range(size).map((at) => (n % 3 ? SPECIAL[(at + n) % SPECIAL.length] : 9)));

async function run({ peers: drafts, jobs, ordering }) {
  const problems = [];
  const isWhole = ({ n, data }) => jobs[n] !== undefined && dataOf(n, jobs[n].size).equals(data);
  const answer = (side) => async (ping) => {
    if (jobs[ping.n]?.kind !== side) problems.push(`${ping.n} was no ${side}`);
    if (jobs[ping.n].handleMs > 0) await sleep(jobs[ping.n].handleMs);
    return { n: ping.n, data: dataOf(ping.n, jobs[ping.n].size) };
  };
  const server = createServer({ logger: recorder().logger }).handle(Ping, answer('request'), { ordering });
  const everyone = server.group('everyone');

  async function join({ wire, bytesPerMs, up, down }) {
    const line = createLine({ bytesPerMs });
    [line.up.damage, line.down.damage] = [up, down];
    const connection = server.attach(line.far, WIRES[wire]);
    everyone.add(connection);
    const client = await connectOver(async () => line.near, { ...WIRES[wire], logger: recorder().logger });
    const heard = [];
    client.handle(Ping, answer('ask'), { ordering });
    client.handle(Note, (note) => void (isWhole(note) ? heard.push(note.n) : problems.push('a damaged broadcast')));
    return { connection, client, heard, faults: up.length + down.length, readsOn: wire < WIRES.length - 1, asked: [] };
  }
  const peers = await Promise.all(drafts.map(join));
  const broadcasts = [];
  for (const [n, { kind, peer, afterMs, size }] of jobs.entries()) {
    if (afterMs > 0) await sleep(afterMs);
    const { client, connection, asked } = peers[peer % peers.length];
    if (kind === 'broadcast') {
      broadcasts.push(n);
      everyone.broadcast(Note, { n, data: dataOf(n, size) });
      continue;
    }
    const pong = (kind === 'ask' ? connection : client).request(Ping, { n }, { timeoutMs: 3000 });
    asked.push(outcomeOf(pong.then((value) => expect([value.n, isWhole(value)]).toEqual([n, true]))));
  }

  for (const peer of peers) peer.errors = (await Promise.all(peer.asked)).map(({ error }) => error).filter(Boolean);
  for (const { connection, readsOn } of peers) if (readsOn) expect(connection.closed).toBe(false);
  await server.shutdown();
  await Promise.all(peers.map(({ client }) => client.closed));
  expectEmpty(server);
  expect(problems).toEqual([]);
  for (const { heard, errors, faults, readsOn } of peers) {
    expect(heard).toEqual(broadcasts.filter((n) => heard.includes(n)));
    for (const error of errors)
      if (error.code !== 'timeout' && (readsOn || error.code !== 'connection_lost')) throw error;
    // A flipped byte costs the frame that it is in, and as a delimiter perhaps the next.
    if (readsOn || faults === 0)
      expect(errors.length + broadcasts.length - heard.length).toBeLessThanOrEqual(2 * faults);
  }
}

test(
  'a checksum keeps every answer with its caller and every broadcast whole, and damage costs little',
  UNHURRIED,
  () => checkModel(scenario, run, { runs: 30, msPerTurn: 4 }),
);
