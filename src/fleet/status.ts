// A `StatusError` between processes, with the typed answer that it may carry.
import { type Reply, reply } from '../dispatch/reply.js';
import { StatusError, TagwireError } from '../errors.js';
import type { Status } from '../wire/frame.js';
import { EMPTY, FIELD, type Fields, type Packet, packMessage, typeOf } from './packet.js';

/** Turns one of tagwire's own errors into a `StatusError`, so that the sender is told its code and not `internal`. */
export function asStatusError(thrown: unknown): unknown {
  return thrown instanceof TagwireError ? new StatusError(thrown.code, thrown.message) : thrown;
}

export function packStatus({ code, message }: Status, answer?: Reply, more: Fields = {}): Packet {
  const fields = { ...more, [FIELD.code]: code, [FIELD.error]: message };
  return answer ? packMessage(answer.type, answer.message, fields) : { fields, payload: EMPTY.payload };
}

/** The message in a packet, if it has one, to pass on as bytes. */
export function replyIn(packet: Packet): Reply | undefined {
  const { [FIELD.type]: name, [FIELD.typeId]: id } = packet.fields;
  return name === undefined && id === undefined ? undefined : reply(typeOf(packet), packet.payload);
}

export function statusIn(packet: Packet): StatusError | undefined {
  const { [FIELD.code]: code, [FIELD.error]: message } = packet.fields;
  return code === undefined ? undefined : new StatusError(code, message, { reply: replyIn(packet) });
}
