import { Socket } from 'node:net';
import { Queue } from '../channel/queue.js';
import { ignore, TagwireError } from '../errors.js';
import type { Carrier, Claim, ClaimListener } from '../fleet/carrier.js';
import { FIELD, type Packet } from '../fleet/packet.js';
import { Log } from '../platform/log.js';
import { frameOf, PIPE_FD, Pipe, type PipeHeader } from './pipe.js';

const MOST_PAYLOAD_BYTES = 16 * 1024 * 1024;

/** A worker's side of the fleet: everything goes through the primary. */
export class ClusterCarrier implements Carrier {
  readonly id: string;
  readonly name = 'the primary';
  readonly routesByKey = true;
  log = new Log();
  readonly #pipe: Pipe;
  readonly #subscribers = new Map<string, (packet: Packet) => void>();
  readonly #peers = new Set<string>();
  /** The primary answers claims and flushes in their order. Each gets `undefined` if it has ended. */
  readonly #calls = new Queue<(revision: number | undefined) => void>();
  #onAnswer: Parameters<Carrier['onAnswer']>[0] = ignore;
  #claims: ClaimListener | undefined = undefined;
  #hasPeers = false;

  constructor(id: string, socket = new Socket({ fd: PIPE_FD, readable: true, writable: true })) {
    this.id = id;
    this.#pipe = new Pipe(socket, (header, payload) => this.#take(header, payload));
    socket.on('close', () => {
      while (this.#calls.size > 0) this.#calls.shift()?.(undefined);
    });
  }

  get isOnline(): boolean {
    return this.#pipe.isOpen;
  }

  /** Switches to the server's log, once the server exists. */
  setLog(log: Log): void {
    this.log = log;
  }

  #take(header: PipeHeader, payload: Buffer): void {
    switch (header[0]) {
      case 'publish':
        this.#subscribers.get(header[1])?.({ fields: header[2], payload, replyTo: header[3] });
        break;
      case 'answer':
        this.#onAnswer(
          Number(header[1].slice(this.id.length + 1)),
          header[2] ? { fields: header[2], payload } : undefined,
        );
        break;
      case 'done':
        this.#calls.shift()?.(header[1]);
        break;
      case 'claimed':
        this.#claims?.onClaim(header[1]);
        break;
      case 'peers':
        this.#hasPeers = true;
        this.#peers.clear();
        for (const id of header[1]) if (id !== this.id) this.#peers.add(id);
    }
  }

  #write(header: PipeHeader, { fields, payload }: Packet): void {
    if (payload.length > MOST_PAYLOAD_BYTES) {
      const sizes = `${payload.length} bytes, and workers pass each other at most ${MOST_PAYLOAD_BYTES}`;
      throw new TagwireError('bad_message', `this ${fields[FIELD.type] ?? 'message'} has ${sizes}; send it in parts`);
    }
    this.#pipe.write(frameOf(header, payload));
  }

  #call(header: PipeHeader): Promise<number | undefined> {
    return new Promise((resolve) => {
      if (!this.isOnline) return resolve(undefined);
      this.#calls.push(resolve);
      this.#pipe.write(frameOf(header));
    });
  }

  publish(topic: string, packet: Packet, token?: number): void {
    const { fields } = packet;
    this.#write(
      token === undefined ? ['publish', topic, fields] : ['publish', topic, fields, `${this.id}.${token}`],
      packet,
    );
  }

  answer(replyTo: string, packet: Packet): void {
    this.#write(['answer', replyTo, packet.fields], packet);
  }

  onAnswer(take: (token: number, packet: Packet | undefined) => void): void {
    this.#onAnswer = take;
  }

  subscribe(topic: string, take: (packet: Packet) => void): () => void {
    this.#subscribers.set(topic, take);
    this.#pipe.write(frameOf(['subscribe', topic]));
    return () => {
      this.#subscribers.delete(topic);
      this.#pipe.write(frameOf(['unsubscribe', topic]));
    };
  }

  async flush(): Promise<void> {
    await this.#call(['flush']);
  }

  async peers(): Promise<ReadonlySet<string>> {
    if (!this.#hasPeers) await this.flush();
    return this.#peers;
  }

  async record(claim: Claim): Promise<number> {
    const revision = await this.#call(['claim', claim]);
    if (revision === undefined) throw new Error('it has ended');
    return revision;
  }

  watchClaims(listener: ClaimListener): void {
    this.#claims = listener;
  }
}
