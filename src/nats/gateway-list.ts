import { setTimeout as delay } from 'node:timers/promises';
import type { NatsSession } from './session.js';

const HEARTBEAT_MS = 1000;
const MOST_MISSED_HEARTBEATS = 3;
/** How long a new process listens for the gateways before it trusts its list. */
const DISCOVERY_MS = 200;

/** The other gateways that are alive, going by their heartbeats. A count of a group waits for each of them. */
export class GatewayList {
  readonly #session: NatsSession;
  readonly #subject: string;
  readonly #ids = new Set<string>();
  /** Counted in this process's own ticks, so that after a stall it does not take the others for dead. */
  readonly #missed = new Map<string, number>();
  readonly #timer: NodeJS.Timeout;
  readonly #discovered: Promise<void>;
  #isGateway = false;

  constructor(session: NatsSession) {
    this.#session = session;
    this.#subject = `${session.names.prefix}.push.gateways`;
    session.subscribe(this.#subject, (message) => this.#receive(message.string()));
    this.#timer = setInterval(() => this.#tick(), HEARTBEAT_MS).unref();
    this.#publish('who');
    this.#discovered = session.flush().then(() => delay(DISCOVERY_MS, undefined, { ref: false }));
  }

  async ids(): Promise<ReadonlySet<string>> {
    await this.#session.waitBriefly(this.#discovered);
    return this.#ids;
  }

  announce(): void {
    this.#isGateway = true;
    this.#publish('here');
  }

  close(): void {
    clearInterval(this.#timer);
    if (this.#isGateway) this.#publish('gone');
    this.#isGateway = false;
  }

  #publish(word: 'who' | 'here' | 'gone'): void {
    this.#session.publish(this.#subject, `${word} ${this.#session.id}`);
  }

  #receive(text: string): void {
    const [word, id] = text.split(' ');
    if (word === 'who' && this.#isGateway) this.#publish('here');
    else if (word === 'gone') this.#remove(id);
    else if (word === 'here') {
      this.#ids.add(id);
      this.#missed.set(id, 0);
    }
  }

  #tick(): void {
    if (!this.#session.online) return;
    if (this.#isGateway) this.#publish('here');
    for (const [id, missed] of this.#missed) {
      if (missed < MOST_MISSED_HEARTBEATS) this.#missed.set(id, missed + 1);
      else this.#remove(id);
    }
  }

  #remove(id: string): void {
    this.#ids.delete(id);
    this.#missed.delete(id);
  }
}
