// What a batch handler is given.
import { type MessageType, undecoded } from '../schema/message-type.js';
import type { Delivery } from './delivery.js';
import type { BatchItem, Context } from './handler.js';

export interface Thrown {
  readonly error: unknown;
}

/** Kept until the batch ends, so that replies and failures go out in the order of the messages. */
interface BatchOutcome {
  readonly replies: [MessageType, Uint8Array][];
  failure?: Thrown;
}

export class BatchEntry implements BatchItem<unknown, unknown> {
  readonly message: unknown;
  readonly connection: unknown;
  readonly #delivery: Delivery;
  #outcome: BatchOutcome | undefined = undefined;

  constructor(delivery: Delivery) {
    this.message = delivery.message;
    this.connection = delivery.inbox.connection;
    this.#delivery = delivery;
  }

  get header(): Context['header'] {
    return this.#delivery.header;
  }

  get payload(): Uint8Array {
    return this.#delivery.payload;
  }

  get reply(): BatchItem<unknown, unknown>['reply'] {
    return (type: MessageType, message: unknown) => {
      this.#outcome ??= { replies: [] };
      this.#outcome.replies.push([undecoded(type), type.encode(message)]);
    };
  }

  get fail(): (error: unknown) => void {
    return (error) => {
      this.#outcome ??= { replies: [] };
      this.#outcome.failure ??= { error };
    };
  }

  static settle(items: readonly BatchEntry[], batchFailure: Thrown | undefined): void {
    for (let index = 0; index < items.length; index++) {
      const delivery = items[index].#delivery;
      const outcome = items[index].#outcome;
      if (outcome !== undefined || batchFailure !== undefined) answer(delivery, outcome, batchFailure);
      delivery.inbox.succeed(delivery, undefined);
    }
  }
}

function answer(delivery: Delivery, outcome: BatchOutcome | undefined, batchFailure: Thrown | undefined): void {
  const failure = outcome?.failure ?? batchFailure;
  if (failure !== undefined) {
    delivery.inbox.fail(delivery, failure.error);
    return;
  }
  try {
    for (const [type, payload] of outcome?.replies ?? []) delivery.inbox.replyEarly(delivery, type, payload);
  } catch (thrown) {
    delivery.inbox.fail(delivery, thrown);
  }
}

// A class, because V8 puts an object literal's getter in the old generation, where it would keep each batch alive.
export class BatchContext {
  readonly #first: Delivery;

  constructor(first: Delivery) {
    this.#first = first;
  }

  get signal(): AbortSignal {
    return this.#first.signal;
  }
}
