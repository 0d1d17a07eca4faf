import type { Socket } from 'node:net';
import type { Claim, ClaimRecord } from '../fleet/carrier.js';
import { processOf, TOPIC } from '../fleet/packet.js';
import type { Log } from '../platform/log.js';
import { frameOf, type Head, Pipe } from './pipe.js';

/** A worker's backlog, past which it gets no pushes; and past which it gets no requests or answers either. */
const MOST_PUSH_BYTES = 16 * 1024 * 1024;
const MOST_BYTES = 24 * 1024 * 1024;

interface Peer {
  readonly id: string;
  readonly number: number;
  readonly pipe: Pipe;
  readonly topics: Set<string>;
  /** The claims that it must hear of once it has caught up: at most one for each of its keys. */
  readonly owed: Map<string, ClaimRecord>;
}

/** The primary's side of the fleet: it passes packets on to the workers that subscribe, and numbers the claims. */
export class Router {
  dropped = 0;
  readonly #log: Log;
  readonly #peers = new Map<string, Peer>();
  readonly #subscribers = new Map<string, Peer[]>();
  #revision = 0;

  constructor(log: Log) {
    this.#log = log;
  }

  add(id: string, number: number, socket: Socket): void {
    const pipe = new Pipe(socket, (head, _payload, frame) => this.#take(peer, head, frame));
    const peer: Peer = { id, number, pipe, topics: new Set(), owed: new Map() };
    this.#peers.set(id, peer);
    this.#tellPeers([peer]);
    socket.on('drain', () => {
      for (const record of peer.owed.values()) pipe.write(frameOf(['claimed', record]));
      peer.owed.clear();
    });
    socket.on('close', () => {
      this.#peers.delete(id);
      for (const topic of peer.topics) this.#unsubscribe(peer, topic);
    });
  }

  #take(from: Peer, head: Head, frame: Buffer): void {
    switch (head[0]) {
      case 'publish': {
        const [, topic, , replyTo] = head;
        const others = this.#othersOn(topic, from);
        for (const peer of others) this.#pass(peer, frame, replyTo === undefined ? MOST_PUSH_BYTES : MOST_BYTES);
        if (others.length === 0 && replyTo !== undefined)
          this.#pass(from, frameOf(['answer', replyTo, null]), MOST_BYTES);
        break;
      }
      case 'answer': {
        const asker = this.#peers.get(processOf(head[1]) as string);
        if (asker !== undefined) this.#pass(asker, frame, MOST_BYTES);
        break;
      }
      case 'subscribe':
        from.topics.add(head[1]);
        this.#subscribers.set(head[1], [...this.#othersOn(head[1], from), from]);
        if (head[1] === TOPIC.members) this.#tellPeers(this.#peers.values());
        break;
      case 'unsubscribe':
        this.#unsubscribe(from, head[1]);
        break;
      case 'claim':
        from.pipe.write(frameOf(['done', this.#record(from, head[1])]));
        break;
      case 'flush':
        from.pipe.write(frameOf(['done', 0]));
    }
  }

  #othersOn(topic: string, but: Peer): Peer[] {
    return this.#subscribers.get(topic)?.filter((peer) => peer !== but) ?? [];
  }

  #pass({ pipe, number }: Peer, frame: Buffer, mostBytes: number): void {
    if (pipe.unsent < mostBytes) {
      pipe.write(frame);
      return;
    }
    this.dropped++;
    this.#log.limited('warn', 'fleet_dropped', () => [
      { worker: number, dropped: this.dropped },
      `a message for a worker was dropped, since that worker is ${mostBytes >> 20} MiB behind`,
    ]);
  }

  #record(from: Peer, claim: Claim): number {
    const record = { ...claim, revision: ++this.#revision };
    const topic = TOPIC.key(claim.key);
    for (const { pipe, owed } of this.#othersOn(topic, from)) {
      if (pipe.unsent < MOST_BYTES) pipe.write(frameOf(['claimed', record]));
      else owed.set(topic, record);
    }
    return record.revision;
  }

  #unsubscribe(peer: Peer, topic: string): void {
    const others = this.#othersOn(topic, peer);
    if (others.length > 0) this.#subscribers.set(topic, others);
    else this.#subscribers.delete(topic);
    peer.topics.delete(topic);
    peer.owed.delete(topic);
    if (topic === TOPIC.members) this.#tellPeers(this.#peers.values());
  }

  #tellPeers(peers: Iterable<Peer>): void {
    const frame = frameOf(['peers', this.#subscribers.get(TOPIC.members)?.map(({ id }) => id) ?? []]);
    for (const { pipe } of peers) pipe.write(frame);
  }
}
