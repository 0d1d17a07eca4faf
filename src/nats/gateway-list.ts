import { setTimeout as delay } from 'node:timers/promises';
import type { Bus } from './bus.js';

const BEAT_MS = 1000;
const MOST_MISSED_BEATS = 3;
/** How long a new process listens for the gateways before it trusts its list. */
const GREETING_MS = 200;

/** The other gateways that are alive, going by their heartbeats. A count of a group waits for each of them. */
export class GatewayList {
  readonly #bus: Bus;
  readonly #subject: string;
  readonly #ids = new Set<string>();
  /** Counted in this process's own ticks, so that after a stall it does not take the others for dead. */
  readonly #missed = new Map<string, number>();
  readonly #timer: NodeJS.Timeout;
  readonly #greeted: Promise<void>;
  #isGateway = false;

  constructor(bus: Bus) {
    this.#bus = bus;
    this.#subject = `${bus.names.prefix}.push.gateways`;
    bus.subscribe(this.#subject, (message) => this.#hear(message.string()));
    this.#timer = setInterval(() => this.#tick(), BEAT_MS).unref();
    this.#say('who');
    this.#greeted = bus.flush().then(() => delay(GREETING_MS, undefined, { ref: false }));
  }

  async ids(): Promise<ReadonlySet<string>> {
    await this.#bus.briefly(this.#greeted);
    return this.#ids;
  }

  announce(): void {
    this.#isGateway = true;
    this.#say('here');
  }

  close(): void {
    clearInterval(this.#timer);
    if (this.#isGateway) this.#say('gone');
    this.#isGateway = false;
  }

  #say(word: 'who' | 'here' | 'gone'): void {
    this.#bus.publish(this.#subject, `${word} ${this.#bus.id}`);
  }

  #hear(text: string): void {
    const [word, id] = text.split(' ');
    if (word === 'who' && this.#isGateway) this.#say('here');
    else if (word === 'gone') this.#remove(id);
    else if (word === 'here') {
      this.#ids.add(id);
      this.#missed.set(id, 0);
    }
  }

  #tick(): void {
    if (!this.#bus.online) return;
    if (this.#isGateway) this.#say('here');
    for (const [id, missed] of this.#missed) {
      if (missed < MOST_MISSED_BEATS) this.#missed.set(id, missed + 1);
      else this.#remove(id);
    }
  }

  #remove(id: string): void {
    this.#ids.delete(id);
    this.#missed.delete(id);
  }
}
