// The way into the stream of dead letters, and the way back.
import { setTimeout as delay } from 'node:timers/promises';
import type { MsgHdrs } from '@nats-io/transport-node';
import { TagwireError } from '../errors.js';
import type { Fields } from '../fleet/packet.js';
import type { Bus } from './bus.js';
import { escapeText, HEADER, partitionOf } from './format.js';
import type { Job } from './partition.js';
import { PendingPublish, type Publisher } from './publisher.js';

/** What a message keeps when it becomes a dead letter, and when it is replayed. */
const ORIGIN_HEADERS = [HEADER.connection, HEADER.peer, HEADER.key, HEADER.order];
const RETRY_MS = 1000;
const NO_MESSAGE = [10037, 10043];
/** Any failure to delete, of which only some mean that the message is gone. */
const NOT_DELETED = 10057;

/** Which message was given up, and why. */
export interface Cause {
  id: string;
  code: string;
  error: Error;
}

/** Another worker may be replaying too, and have got there first. */
function unlessGone(thrown: unknown): null {
  const { code, message } = thrown as { code: number; message: string };
  if (NO_MESSAGE.includes(code) || (code === NOT_DELETED && /no message found|not found|EOF/.test(message)))
    return null;
  throw thrown;
}

function originOf(headers: MsgHdrs | undefined): Fields {
  return Object.fromEntries(ORIGIN_HEADERS.map((name) => [name, headers?.values(name)[0]]));
}

/** Short enough for the room that a gateway leaves. */
function clip(text: string, most: number): string {
  return escapeText(text.slice(0, most)).slice(0, most).replace(/%.?$/, '');
}

/** Resolves once a job's dead letter is stored, and rejects only when the publisher is closed. */
export async function storeDeadLetter(
  bus: Bus,
  publisher: Publisher,
  { message, headers, seq, stamp }: Job,
  { id, code, error }: Cause,
): Promise<void> {
  const subject = bus.names.dead(bus.names.typeIn(message.subject));
  const whole = {
    ...originOf(headers),
    [HEADER.originalId]: escapeText(id),
    [HEADER.code]: clip(code, 100),
    [HEADER.error]: clip(String(error.message), 600),
  };
  for (;;) {
    // Where there is no room for more headers, the payload matters most.
    for (const fields of [whole, {}]) {
      const letter = new PendingPublish(subject, message.data, fields, stamp);
      await publisher.store([letter], false);
      if (letter.rejection === undefined) return;
    }
    const why = 'a dead letter is too large for its stream, so the message stays unacknowledged; raise the limit';
    bus.log.limited('error', 'dead_letters', () => [{ seq }, why]);
    await delay(RETRY_MS, undefined, { ref: false });
  }
}

/** Moves the dead letters that exist now back into the main stream, oldest first, and returns how many. */
export async function replayDeadLetters(bus: Bus, publisher: Publisher, partitions: number): Promise<number> {
  const { names } = bus;
  const { streams } = bus.manager;
  const { state, config } = await streams.info(names.deadStream);
  if (config.deny_delete && state.messages > 0) {
    const why = `the NATS stream ${names.deadStream} has deny_delete, so dead letters cannot be moved out of it`;
    throw new TagwireError('nats_mismatch', `${why}, and none was replayed; copy them with NATS's own tools`);
  }
  let moved = 0;
  for (let seq = Math.max(state.first_seq, 1); seq <= state.last_seq; seq++) {
    const dead = await streams.getMessage(names.deadStream, { seq }).catch(unlessGone);
    if (dead === null) continue;
    const { header, data, subject, time } = dead;
    const fields = originOf(header);
    const partition = partitionOf(fields[HEADER.order] ?? fields[HEADER.connection] ?? '', partitions);
    // NATS may still remember the original id. This one is the same for everyone who replays this letter.
    const id = `${header.get(HEADER.originalId) || `dead-${seq}`}/${time.getTime()}/${seq}`;
    const letter = new PendingPublish(names.message(partition, subject.slice(names.dead('').length)), data, fields, id);
    await publisher.store([letter], false);
    if (letter.rejection !== undefined) {
      throw new TagwireError('too_large_for_nats', `dead letter ${seq} cannot be replayed: ${letter.rejection}`);
    }
    await streams.deleteMessage(names.deadStream, seq, false).catch(unlessGone);
    moved++;
  }
  return moved;
}
