import type { Msg } from '@nats-io/transport-node';
import { defineType, type MessageType } from '../schema/message-type.js';
import { Connection, type Origin } from '../server/connection.js';
import { Server } from '../server/server.js';
import { type Bus, textOf } from './bus.js';
import { HEADER } from './format.js';

/** A gateway needs no schema for what it passes on: every layout and route can frame a name, an id and bytes. */
function typeOf({ headers }: Msg): MessageType<Uint8Array> {
  const [typeName, id] = [textOf(headers, HEADER.type), textOf(headers, HEADER.typeId)];
  if (typeName === undefined && !id) throw new Error(`a push needs ${HEADER.type} or ${HEADER.typeId}`);
  const same = (bytes: Uint8Array): Uint8Array => bytes;
  return defineType({ id: id ? Number(id) : undefined, typeName: typeName ?? `raw.${id}`, encode: same, decode: same });
}

/** Passes every process's pushes on to this server's connections. */
export function deliverPushes(bus: Bus, server: Server): void {
  const byId = new Map(server.connections.map((connection) => [connection.id, connection]));
  Server.coreOf(server).observers.add({
    opened: ({ connection }) => void byId.set(connection.id, connection),
    closed: (origin: Origin) => void (origin instanceof Connection && byId.delete(origin.id)),
  });
  const local = (id: string | undefined): Connection | undefined =>
    id?.startsWith(`${bus.id}.`) ? byId.get(Number(id.slice(bus.id.length + 1))) : undefined;
  const listen = (kind: string, deliver: (to: string, push: Msg) => unknown): void => {
    bus.subscribe(`${bus.names.prefix}.push.${kind}`, (push) => {
      const to = textOf(push.headers, HEADER.to);
      if (to === undefined) throw new Error(`a push needs ${HEADER.to}`);
      deliver(to, push);
    });
  };
  listen('key', (to, push) => server.find(to)?.send(typeOf(push), push.data));
  listen(`connection.${bus.id}`, (to, push) => local(to)?.send(typeOf(push), push.data));
  listen('group', (to, push) => {
    const group = server.group(to);
    if (group.size === 0) return;
    const except = local(textOf(push.headers, HEADER.except));
    const skipAboveBytes = Number(textOf(push.headers, HEADER.skipAboveBytes) ?? Infinity);
    group.broadcast(typeOf(push), push.data, { except, skipAboveBytes });
  });
}
