import { Chunk, NO_BYTES } from '../codec/read.js';
import type { MessageShape } from '../codec/shape.js';
import { peerError, TagwireError } from '../errors.js';
import { type Direction, idOf, infoOf, type MessageType, type Untyped } from '../schema/message-type.js';
import { echoed, echoesOf, fieldOf, type Route, type Router, shapeOf } from './route.js';

const ANY = 'google.protobuf.Any';

export function envelopeRouter(route: Extract<Route, { envelope: unknown }>, sending: Direction): Router {
  const { codec } = infoOf(route.envelope);
  const shape = shapeOf(route.envelope);
  const echoes = echoesOf(shape, route.echo);
  const outer = fieldOf(shape, route.typeField, 'typeField');
  /** The field that holds an `Any`, where the type and the payload are one level down. */
  const holder = (outer.type as MessageShape).name === ANY ? outer.name : undefined;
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
  const prefix = typeField.name === 'typeUrl' ? 'type.googleapis.com/' : '';

  return {
    echoes,
    open(frame, _consumers, maxObjects) {
      const envelope: Untyped = codec.read(frame.chunk, frame.start, frame.end, maxObjects);
      const carrier = holder === undefined ? envelope : envelope[holder];
      const key = carrier?.[typeField.name];
      const payload: Uint8Array = carrier?.[payloadField.name] ?? NO_BYTES;
      if (carrier !== undefined) carrier[payloadField.name] = undefined;
      frame.header = frame.header === undefined ? envelope : { ...frame.header, ...envelope };
      if (key === undefined) throw peerError('bad_payload', `${shape.name} lacks ${outer.name}, which gives the type`);
      frame.key = typeof key === 'string' ? key.slice(key.lastIndexOf('/') + 1) : Number(key);
      frame.chunk = new Chunk(payload);
      frame.start = 0;
      frame.end = payload.length;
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
