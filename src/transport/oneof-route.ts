import { decodeError } from '../codec/fault.js';
import { Chunk, length, short, skip, state } from '../codec/read.js';
import type { FieldShape, MessageShape } from '../codec/shape.js';
import type { Frame } from '../dispatch/delivery.js';
import { TagwireError } from '../errors.js';
import { infoOf, type MessageType } from '../schema/message-type.js';
import { echoed, echoesOf, type Router, shapeOf } from './route.js';

/** The members of the wrapper's largest oneof. Any other oneof is part of the header. */
function armsOf(shape: MessageShape): FieldShape[] {
  const [arms] = shape.fields
    .map(({ oneof }) => shape.fields.filter((field) => oneof !== undefined && field.oneof === oneof))
    .sort((a, b) => b.length - a.length);
  if (arms?.length > 0) return arms;
  throw new TagwireError('bad_option', `${shape.name} has no oneof; route it as { message } or { envelope }`);
}

function typeNameOf({ type, delimited }: FieldShape): string | undefined {
  return typeof type === 'string' || delimited ? undefined : type.name;
}

/** Finds the arm in place, so that the guard runs before it is decoded, and it is decoded once. */
export function oneofRouter(incoming: MessageType, outgoing: MessageType, echo: readonly string[] | undefined): Router {
  const { codec } = infoOf(incoming);
  const arms = armsOf(shapeOf(incoming));
  const names = arms.map(typeNameOf);
  const byNumber = new Map(
    arms.map((arm, index) => {
      const name = names[index];
      return [arm.number, { name, shared: names.indexOf(name) !== names.lastIndexOf(name) }];
    }),
  );
  const needsHeader = shapeOf(incoming).fields.some(({ rule }) => rule === 'required');
  echoesOf(shapeOf(incoming), echo);
  const echoes = echoesOf(shapeOf(outgoing), echo);
  const outgoingArms = new Map<string | undefined, FieldShape[]>();
  for (const arm of armsOf(shapeOf(outgoing))) {
    outgoingArms.set(typeNameOf(arm), [...(outgoingArms.get(typeNameOf(arm)) ?? []), arm]);
  }

  function open(frame: Frame, consumers: { find(key: string): unknown }, maxObjects: number): void {
    const { start, end } = frame;
    const { bytes } = frame.chunk;
    let tagOfArm = 0;
    /** Pairs of offsets: the parts of the last arm, which merge, and the fields outside the oneof. */
    let parts: number[] = [];
    const others: number[] = [];
    for (let position = start; position < end; ) {
      const tag = short(bytes, position, end);
      const body = state.position;
      const next = skip(bytes, body, end, tag, 0);
      const arm = byNumber.get(tag >>> 3);
      if (arm === undefined || (arm.name !== undefined && (tag & 7) !== 2)) {
        if (others.at(-1) === position) others[others.length - 1] = next;
        else others.push(position, next);
      } else {
        if (tag !== tagOfArm) [tagOfArm, parts] = [tag, []];
        if (arm.name !== undefined) parts.push(next - length(bytes, body, end), next);
      }
      position = next;
    }
    if (others.length > 0 || needsHeader) {
      const rest = join(bytes, others);
      frame.header = { ...frame.header, ...(codec.read(rest, 0, rest.bytes.length, maxObjects) as object) };
    }
    const { name, shared } = byNumber.get(tagOfArm >>> 3) ?? {};
    // The wrapper's handler takes what no other would, and arms that only their field tells apart.
    const whole = name === undefined || ((shared || !consumers.find(name)) && consumers.find(incoming.typeName));
    frame.key = whole ? incoming.typeName : name;
    if (whole) return;
    if (parts.length > 2) frame.chunk = join(bytes, parts);
    [frame.start, frame.end] = parts.length > 2 ? [0, frame.chunk.bytes.length] : parts;
  }

  return {
    echoes,
    open(frame, consumers, maxObjects) {
      try {
        open(frame, consumers, maxObjects);
      } catch (thrown) {
        throw decodeError(thrown, incoming.typeName, frame.chunk.bytes, frame.start, frame.end);
      }
    },
    write(writer, type, message, header) {
      const { codec } = infoOf(type);
      const echoing = echoes.length > 0 && header !== undefined;
      if (type.typeName === outgoing.typeName) {
        const isBytes = message instanceof Uint8Array;
        codec.write(writer, echoing && !isBytes ? { ...(message as object), ...echoed(echoes, header) } : message);
        return;
      }
      const [arm, second] = outgoingArms.get(type.typeName) ?? [];
      if (arm === undefined || second !== undefined) {
        const problem = arm ? `is both ${arm.name} and ${second.name} in` : 'is no arm of';
        throw new TagwireError(
          'bad_message',
          `${type.typeName} ${problem} ${outgoing.typeName}; send the wrapper itself`,
        );
      }
      infoOf(outgoing).codec.write(writer, echoed(echoes, header));
      writer.uint32(arm.number * 8 + 2);
      const mark = writer.gap(1);
      codec.write(writer, message);
      writer.close(mark);
    },
  };
}

function join(bytes: Buffer, ranges: number[]): Chunk {
  let size = 0;
  for (let index = 0; index < ranges.length; index += 2) size += ranges[index + 1] - ranges[index];
  const joined = Buffer.allocUnsafe(size);
  for (let index = 0, at = 0; index < ranges.length; index += 2) {
    at += bytes.copy(joined, at, ranges[index], ranges[index + 1]);
  }
  return new Chunk(joined);
}
