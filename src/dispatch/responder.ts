import { isStatusError } from '../errors.js';
import type { MessageType } from '../schema/message-type.js';
import type { Status } from '../wire/frame.js';
import type { Delivery } from './delivery.js';
import type { Reply } from './reply.js';

/** Tells a message's sender how it went: by plain frames, by a call's results, or by acknowledging it to NATS. */
export interface Responder {
  /** Sends a reply, and with `last` says that the message was handled. `false` means wait. Throws `bad_message`. */
  reply(delivery: Delivery, type: MessageType, message: unknown, last: boolean): boolean;
  /** It was handled, with no last reply. */
  succeed(delivery: Delivery): void;
  /** `reply` is what `onFailure` answered. It must not throw. */
  fail(delivery: Delivery, status: Status, reply: Reply | undefined): void;
}

const INTERNAL: Status = { code: 'internal', message: 'the handler failed' };

/** What a peer is told of a failure. Without a `code`, the application threw, and only a `StatusError` is shown. */
export function statusOf(error: Error, code: string | undefined): Status {
  const shown = code ?? (isStatusError(error) ? String(error.code) : undefined);
  if (shown === undefined) return INTERNAL;
  return { code: shown.toWellFormed(), message: String(error.message).slice(0, 1000).toWellFormed() };
}
