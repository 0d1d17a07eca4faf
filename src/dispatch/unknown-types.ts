import { peerError, printable, type TagwireError } from '../errors.js';
import { Consumer } from './consumer.js';
import type { Delivery } from './delivery.js';
import type { Dispatcher } from './dispatcher.js';
import { settingsOf } from './settings.js';

/** Fails the frames that no consumer takes, each in its turn, so that answers from `onFailure` keep their order. */
export class UnknownTypes extends Consumer {
  readonly takesRuns = false;

  constructor(dispatcher: Dispatcher) {
    super(dispatcher, undefined, settingsOf('handle', { deadLetters: false }));
  }

  get depth(): number {
    return 0;
  }

  get busy(): number {
    return 0;
  }

  override offer(delivery: Delivery): boolean {
    const key = delivery.message as number | string | Error;
    // A consumer may have come while the message waited.
    const consumer = key instanceof Error ? undefined : this.dispatcher.find(key);
    if (consumer === undefined) this.put(delivery);
    else {
      this.countReceived(-1, delivery.end - delivery.start);
      consumer.countReceived(1, delivery.end - delivery.start);
      delivery.moveTo(consumer);
    }
    return consumer?.offer(delivery) ?? true;
  }

  protected put(delivery: Delivery): void {
    const key = delivery.message as number | string | Error;
    if (key instanceof Error) delivery.inbox.fail(delivery, key, (key as TagwireError).code);
    else {
      const name = typeof key === 'number' ? `type id ${key}` : `type ${printable(key.slice(0, 200))}`;
      delivery.inbox.fail(delivery, peerError('unknown_type', `there is no handler for ${name}`), 'unknown_type');
    }
    delivery.inbox.release(delivery);
  }

  protected extract(): Delivery[] {
    return [];
  }
}
