import { decodeError } from '../codec/fault.js';
import { Chunk, length, short, skip, state } from '../codec/read.js';
import type { FieldShape, MessageShape } from '../codec/shape.js';
import { TagwireError } from '../errors.js';
import type { HeaderFields } from '../framing/layout.js';
import { infoOf, type MessageType } from '../schema/message-type.js';
import { echoed, echoesOf, type RoutedFrame, type Router, shapeOf } from './route.js';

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

/** A field that comes with any other wire type is an unknown field. */
function wireTypeOf({ type, delimited }: FieldShape): number {
  if (typeof type !== 'string') return delimited ? 3 : 2;
  if (type === 'string' || type === 'bytes') return 2;
  return /double|fixed64/.test(type) ? 1 : /float|fixed32/.test(type) ? 5 : 0;
}

/** Finds the arm in place, so that the guard runs before it is decoded, and it is decoded once. */
export function oneofRouter(incoming: MessageType, outgoing: MessageType, echo: readonly string[] | undefined): Router {
  const { codec } = infoOf(incoming);
  const arms = armsOf(shapeOf(incoming));
  const names = arms.map(typeNameOf);
  const byTag = new Map(
    arms.map((arm, index) => {
      const name = names[index];
      return [(arm.number << 3) | wireTypeOf(arm), { name, shared: names.indexOf(name) !== names.lastIndexOf(name) }];
    }),
  );
  // An echoed field that holds 0 is not on the wire, and still identifies its request.
  const needsHeader =
    echoesOf(shapeOf(incoming), echo).length > 0 || shapeOf(incoming).fields.some(({ rule }) => rule === 'required');
  const echoes = echoesOf(shapeOf(outgoing), echo);
  const outgoingArms = new Map<string | undefined, FieldShape[]>();
  for (const arm of armsOf(shapeOf(outgoing))) {
    outgoingArms.set(typeNameOf(arm), [...(outgoingArms.get(typeNameOf(arm)) ?? []), arm]);
  }

  function open(frame: RoutedFrame, consumers: { find(key: string): unknown }, maxObjects: number): void {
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
      const arm = byTag.get(tag);
      if (arm === undefined) {
        if (others.at(-1) === position) others[others.length - 1] = next;
        else others.push(position, next);
      } else {
        if (tag !== tagOfArm) [tagOfArm, parts] = [tag, []];
        if (arm.name !== undefined) parts.push(next - length(bytes, body, end), next);
      }
      position = next;
    }
    if (others.length > 0 || needsHeader) {
      const rest = others.length > 2 ? join(bytes, others) : undefined;
      const fields = (
        rest
          ? codec.read(rest, 0, rest.bytes.length, maxObjects)
          : codec.read(frame.chunk, others[0] ?? start, others[1] ?? start, maxObjects)
      ) as HeaderFields;
      frame.header = frame.header === undefined ? fields : { ...frame.header, ...fields };
    }
    const arm = byTag.get(tagOfArm);
    frame.key = incoming.typeName;
    frame.twin = undefined;
    if (arm?.name === undefined) return;
    const merged = parts.length > 2 ? join(bytes, parts) : undefined;
    const from = merged ? 0 : parts[0];
    const to = merged ? merged.bytes.length : parts[1];
    // The wrapper's handler takes what no other would, and arms that only their field tells apart.
    if ((arm.shared || !consumers.find(arm.name)) && consumers.find(incoming.typeName)) {
      frame.twin = { key: arm.name, start: from, end: to, chunk: merged };
      return;
    }
    frame.twin = { key: incoming.typeName, start, end, chunk: merged && frame.chunk };
    frame.key = arm.name;
    frame.chunk = merged ?? frame.chunk;
    frame.start = from;
    frame.end = to;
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
