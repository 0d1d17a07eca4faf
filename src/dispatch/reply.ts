import { infoOf, type MessageType, type Untyped } from '../schema/message-type.js';

// A registered symbol, so that a global `tagwire` command can run handlers written against a local copy.
const REPLY: unique symbol = Symbol.for('tagwire.reply');

/** An answer of a type of the handler's choosing. Make one with `reply`. */
export interface Reply {
  readonly [REPLY]: true;
  readonly type: MessageType;
  readonly message: unknown;
}

/** Return this from a handler, or from `onFailure`, to answer with a message of any type. */
export function reply<Init>(type: MessageType<Untyped, Init>, message: NoInfer<Init>): Reply {
  infoOf(type);
  return { [REPLY]: true, type, message };
}

export function isReply(value: unknown): value is Reply {
  return (value as Partial<Reply> | null | undefined)?.[REPLY] === true;
}
