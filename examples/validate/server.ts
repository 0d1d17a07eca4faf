// Checks every message against the rules in its schema, with protovalidate, before a handler sees it.
import { readFileSync } from 'node:fs';
import { createFileRegistry, fromBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { createValidator } from '@bufbuild/protovalidate';
import { createServer, type MessageType, StatusError } from 'tagwire';
import { Book } from './gen/index.js';

// The rules are options, which generated classes leave out. protovalidate reads them from the descriptor set.
const descriptors = readFileSync(new URL('gen/schema.binpb', import.meta.url));
const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, descriptors));
const validator = createValidator({ registry });

function validate(message: unknown, type: MessageType): void {
  const descriptor = registry.getMessage(type.typeName);
  if (descriptor === undefined) throw new Error(`${type.typeName} is not in schema.binpb; build it again`);
  // protovalidate takes the messages of its own runtime, and the bytes are the way from one runtime to the other.
  const result = validator.validate(descriptor, fromBinary(descriptor, type.encode(message)));
  // The caller sees a StatusError. Any other error, such as a rule that does not compile, stays in the log.
  if (result.kind === 'invalid') throw new StatusError('invalid_argument', result.error.message);
  if (result.kind === 'error') throw result.error;
}

export function createBookingServer() {
  const server = createServer({ validate });
  let tables = 0;
  server.handle(Book, () => ({ table: ++tables }));
  return server;
}
