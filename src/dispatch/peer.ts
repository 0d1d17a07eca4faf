import { isStatusError } from '../errors.js';
import type { MessageType } from '../schema/message-type.js';
import type { Delivery } from './delivery.js';
import type { Confirmation, Status } from './ledger.js';
import type { Reply } from './reply.js';

/** What an inbox needs from the other end of its connection. */
export interface Peer {
  /** Writes a reply; `last` also ends a call. Throws `bad_message`. */
  answer(delivery: Delivery, type: MessageType, message: unknown, last: boolean): boolean;
  /** A call was handled with no last reply. */
  endCall(call: number): void;
  failed(delivery: Delivery, status: Status, reply: Reply | undefined): void;
  confirm(confirmation: Confirmation): void;
  /** The inbox may want frames again, or have become idle. */
  progressed(): void;
}

const INTERNAL: Status = { code: 'internal', message: 'the handler failed' };

/** What a peer is told of a failure. Without a `code`, the application threw, and only a `StatusError` is shown. */
export function statusOf(error: Error, code: string | undefined): Status {
  const shown = code ?? (isStatusError(error) ? String(error.code) : undefined);
  if (shown === undefined) return INTERNAL;
  return { code: shown.toWellFormed(), message: String(error.message).slice(0, 1000).toWellFormed() };
}
