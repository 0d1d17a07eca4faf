// Everything that `send` can be given, as one stream of things to send.

import { undecoded } from '../schema/message-type.js';
import { Dissector } from './dissector.js';
import { type Document, Splitter } from './documents.js';
import { bytesOf } from './hex.js';
import type { MessageReader, Outgoing } from './messages.js';
import type { Protocol } from './protocol.js';
import type { Settings } from './settings.js';
import { collect, type Source, textOf } from './source.js';
import { usage } from './usage.js';

/** A message, and where it came from: a line of text, or the offset of a captured frame. */
export type Item = Outgoing & { readonly place: string };

/** A group for each chunk of input. A group is read lazily, so the messages before a fault are sent. */
export type Groups = AsyncIterable<Iterable<Item | Buffer>>;

/** Reads a source as the flags say. `confirming` is whether each message will go in a `Call`. */
export function groupsOf(
  source: Source,
  reader: MessageReader,
  protocol: Protocol,
  settings: Settings,
  confirming: boolean,
): Groups {
  if (!settings.raw && !settings.hex) return fromText(source, reader);
  if (reader.named !== undefined) return fromPayload(source, reader, settings);
  return confirming ? fromFrames(source, reader, protocol, settings) : fromBytes(source, settings);
}

export async function* fromText(source: Source, reader: MessageReader): Groups {
  const splitter = new Splitter();
  let [line, nth] = [0, 0];
  function* read(documents: Iterable<Document>): Generator<Item> {
    for (const document of documents) {
      nth = document.line === line ? nth + 1 : 1;
      line = document.line;
      const outgoing = reader.read(document, source.name);
      if (outgoing) yield { ...outgoing, place: nth === 1 ? `line ${line}` : `line ${line}, message ${nth}` };
    }
  }
  for await (const text of textOf(source)) {
    if (text.includes('\0')) throw usage(`${source.name} holds bytes, and not text; send a capture with --raw`);
    yield read(splitter.push(text));
  }
  yield read(splitter.end());
}

/** The input is one payload. */
async function* fromPayload(source: Source, reader: MessageReader, { hex }: Settings): Groups {
  yield [{ type: undecoded(reader.type), message: await collect(bytesOf(source, hex)), place: 'byte 0' }];
}

/** The input goes out as it is, whether it makes frames or not. */
async function* fromBytes(source: Source, { hex }: Settings): Groups {
  for await (const bytes of bytesOf(source, hex)) if (bytes.length > 0) yield [bytes];
}

/** The messages in a capture of the default layout, so that each can be confirmed. */
async function* fromFrames(source: Source, reader: MessageReader, protocol: Protocol, settings: Settings): Groups {
  const dissector = new Dissector(protocol, 'toServer', settings);
  const refuse = (at: number | undefined, why: string | undefined): never => {
    throw usage(`${source.name}, byte ${at}: ${why}. With --no-confirm, the bytes are sent as they are`);
  };
  function* read(bytes: Buffer | undefined): Generator<Item> {
    for (const packet of bytes ? dissector.push(bytes) : []) {
      if (packet.fault) refuse(packet.offset, packet.fault.message);
      if (packet.result || packet.isControl) reader.skipped++;
      else {
        const message = packet.chunk.bytes.subarray(packet.start, packet.end);
        yield { type: undecoded(reader.typeOfKey(packet.key as number)), message, place: `byte ${packet.offset}` };
      }
    }
    if (bytes === undefined) dissector.end();
    if (dissector.failure) refuse(dissector.failure.at, dissector.failure.error);
  }
  for await (const bytes of bytesOf(source, settings.hex)) yield read(bytes);
  yield read(undefined);
}
