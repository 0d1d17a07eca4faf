// The two ways in which a connection answers a message.
import { type Delivery, FLAGS } from '../dispatch/delivery.js';
import type { Reply } from '../dispatch/reply.js';
import type { Responder } from '../dispatch/responder.js';
import { idOf, type MessageType } from '../schema/message-type.js';
import { RESULT } from '../wire/control.js';
import type { Frame, Status } from '../wire/frame.js';
import type { Link } from './link.js';

const { REPLIED, STREAMING } = FLAGS;

const linkOf = (delivery: Delivery): Link => delivery.inbox.owner as Link;

/** Whether `onFailure` gave a reply, and that could be sent. */
function sendFailureReply(delivery: Delivery, reply: Reply | undefined, send: (reply: Reply) => void): boolean {
  try {
    if (reply !== undefined) send(reply);
    return reply !== undefined;
  } catch (err) {
    const { endpoint, logFields } = linkOf(delivery);
    endpoint.log.limited('error', 'onFailure', () => [
      { ...logFields, err },
      'the reply from onFailure could not be sent',
    ]);
    return false;
  }
}

function sendPlain(delivery: Delivery, type: MessageType, message: unknown): boolean {
  const link = linkOf(delivery);
  const echoes = link.wire.echoes.length > 0 || delivery.fields !== undefined;
  return link.mayReply(delivery) && link.output.send(type, message, echoes ? delivery.readFields() : undefined);
}

/** A plain frame is answered by plain frames, which echo its header. Nothing is sent that the application did not give. */
const PLAIN_RESPONDER: Responder = {
  reply: sendPlain,
  succeed() {},
  fail(delivery, status, reply) {
    if (delivery.state & STREAMING) linkOf(delivery).onStreamRefused(delivery);
    // After `close`, a plain answer to an unstarted message would overtake the reply of the one that is running.
    if (delivery.inbox.aborted?.code === status.code) return;
    const answered = sendFailureReply(delivery, reply, ({ type, message }) => sendPlain(delivery, type, message));
    if (!answered && !(delivery.state & REPLIED)) linkOf(delivery).onUnanswered(delivery);
  },
};

function sendResult(delivery: Delivery, type?: MessageType, message?: unknown, outcome?: 'more' | Status): boolean {
  const typeId = type && idOf(type, 'toClient');
  return linkOf(delivery).output.sendWrapped(RESULT, delivery.call as number, typeId, type, message, outcome);
}

/** A `Call` ends with a `Result`, which for a stream the stream sends. */
const CALL_RESPONDER: Responder = {
  reply: (delivery, type, message, last) =>
    sendResult(delivery, type, message, last && !(delivery.state & STREAMING) ? undefined : 'more'),
  succeed: (delivery) => void (delivery.state & STREAMING || sendResult(delivery)),
  fail(delivery, status, reply) {
    if (delivery.state & STREAMING) linkOf(delivery).onStreamRefused(delivery);
    const answered = sendFailureReply(delivery, reply, ({ type, message }) =>
      sendResult(delivery, type, message, status),
    );
    if (!answered) sendResult(delivery, undefined, undefined, status);
  },
};

export function responderOf(frame: Frame): Responder {
  return frame.call === undefined ? PLAIN_RESPONDER : CALL_RESPONDER;
}
