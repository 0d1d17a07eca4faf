import { length, short, skip, state } from '../codec/read.js';
import type { MessageShape } from '../codec/shape.js';
import type { Frame } from '../dispatch/delivery.js';
import { peerError, TagwireError } from '../errors.js';
import { type Direction, idOf, infoOf, type MessageType, type Untyped } from '../schema/message-type.js';
import { echoed, echoesOf, fieldOf, type Route, type Router, shapeOf } from './route.js';

const ANY = 'google.protobuf.Any';

/** Narrows a frame to the last value at a path of tags, which is the one that counts. The bytes are known to decode. */
function narrow(frame: Frame, start: number, end: number, path: number[], depth: number): void {
  const { bytes } = frame.chunk;
  for (let position = start; position < end; ) {
    const tag = short(bytes, position, end);
    const body = state.position;
    position = skip(bytes, body, end, tag, 0);
    if (tag !== path[depth]) continue;
    const from = position - length(bytes, body, end);
    if (depth + 1 < path.length) narrow(frame, from, position, path, depth + 1);
    else {
      frame.start = from;
      frame.end = position;
    }
  }
}

export function envelopeRouter(route: Extract<Route, { envelope: unknown }>, sending: Direction): Router {
  const { codec } = infoOf(route.envelope);
  const shape = shapeOf(route.envelope);
  const echoes = echoesOf(shape, route.echo);
  const outer = fieldOf(shape, route.typeField, 'typeField');
  /** The field that holds an `Any`, where the type and the payload are one level down. */
  const holder = (outer.type as MessageShape).name === ANY && !outer.delimited ? outer.name : undefined;
  const inner = holder === undefined ? shape : (outer.type as MessageShape);
  const typeField = holder === undefined ? outer : fieldOf(inner, 'typeUrl', 'typeField');
  const payloadField = fieldOf(inner, holder === undefined ? route.payloadField : 'value', 'payloadField');
  if (typeof typeField.type !== 'string' || !/int|fixed|string/.test(typeField.type)) {
    throw new TagwireError(
      'bad_option',
      `typeField: ${typeField.name} must be an integer, an enum, a string or an Any`,
    );
  }
  if (payloadField.type !== 'bytes') {
    throw new TagwireError('bad_option', `payloadField: ${payloadField.name} must be a bytes field`);
  }
  const taken = echoes.find(({ name }) => name === outer.name || (holder === undefined && name === payloadField.name));
  if (taken) throw new TagwireError('bad_option', `echo: ${taken.name} holds the type or the payload; leave it out`);
  const path = (holder === undefined ? [payloadField] : [outer, payloadField]).map(({ number }) => (number << 3) | 2);
  const prefix = typeField.name === 'typeUrl' ? 'type.googleapis.com/' : '';

  return {
    echoes,
    open(frame, _consumers, maxObjects) {
      const envelope: Untyped = codec.read(frame.chunk, frame.start, frame.end, maxObjects);
      const carrier = holder === undefined ? envelope : envelope[holder];
      const key = carrier?.[typeField.name];
      if (carrier !== undefined) carrier[payloadField.name] = undefined;
      frame.header = frame.header === undefined ? envelope : { ...frame.header, ...envelope };
      if (key === undefined) throw peerError('bad_payload', `${shape.name} lacks ${outer.name}, which gives the type`);
      frame.key = typeof key === 'string' ? key.slice(key.lastIndexOf('/') + 1) : Number(key);
      // The payload is read where it lies: a chunk around the decoded copy would cost more than all the rest.
      const { start, end } = frame;
      frame.end = start;
      narrow(frame, start, end, path, 0);
    },
    write(writer, type: MessageType, message, header) {
      const carried = {
        [typeField.name]: typeField.type === 'string' ? prefix + type.typeName : idOf(type, sending),
        [payloadField.name]: type.encode(message),
      };
      codec.write(
        writer,
        Object.assign(echoed(echoes, header), holder === undefined ? carried : { [holder]: carried }),
      );
    },
  };
}
