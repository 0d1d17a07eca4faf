import { TagwireError } from '../errors.js';
import type { Bus } from './bus.js';
import { HEADER, ORIGIN_HEADERS, partitionOf } from './format.js';
import { Letter, type Publisher } from './publisher.js';

const NO_MESSAGE = [10037, 10043, 10057];

/** Another worker may be replaying too, and have got there first. */
function unlessGone(thrown: unknown): null {
  if (NO_MESSAGE.includes((thrown as { code: number }).code)) return null;
  throw thrown;
}

/** Moves the dead letters that exist now back into the main stream, oldest first, and returns how many. */
export async function replayDeadLetters(bus: Bus, publisher: Publisher, partitions: number): Promise<number> {
  const { names } = bus;
  const { streams } = bus.manager;
  const { state } = await streams.info(names.deadStream);
  let moved = 0;
  for (let seq = Math.max(state.first_seq, 1); seq <= state.last_seq; seq++) {
    const dead = await streams.getMessage(names.deadStream, { seq }).catch(unlessGone);
    if (dead === null) continue;
    const { header, data, subject, time } = dead;
    const fields = Object.fromEntries(ORIGIN_HEADERS.map((name) => [name, header.values(name)[0]]));
    const partition = partitionOf(fields[HEADER.order] ?? fields[HEADER.connection] ?? '', partitions);
    // NATS may still remember the original id. This one is the same for everyone who replays this letter.
    const id = `${header.get(HEADER.originalId) || `dead-${seq}`}/${time.getTime()}/${seq}`;
    const letter = new Letter(names.message(partition, subject.slice(names.dead('').length)), data, fields, id);
    await publisher.store([letter], false);
    if (letter.rejection !== undefined) {
      throw new TagwireError('too_large_for_nats', `dead letter ${seq} cannot be replayed: ${letter.rejection}`);
    }
    await streams.deleteMessage(names.deadStream, seq, false).catch(unlessGone);
    moved++;
  }
  return moved;
}
