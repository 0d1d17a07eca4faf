import { readFileSync } from 'node:fs';
import { createFileRegistry, fromBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { file_buf_validate_validate as published } from '@bufbuild/protovalidate/gen/buf/validate/validate_pb.js';
import { connectInMemory } from 'tagwire/testing';
import { expect, onTestFinished, test } from 'vitest';
import { Book } from '../../examples/validate/gen/index.js';
import { createBookingServer } from '../../examples/validate/server.js';
import { runExample } from './run-example.js';

test('the example prints two refusals and a booking', async () => {
  const program = runExample('validate', []);
  expect(await program.exited).toBe(0);
  expect(program.stdout.split('\n')).toEqual([
    expect.stringMatching(/^invalid_argument: email: .*valid email address/),
    expect.stringMatching(/^invalid_argument: .*more children than guests/),
    'table 1',
    '',
  ]);
});

test('a message that breaks a rule fails alone, and never reaches the handler', async () => {
  const server = createBookingServer();
  onTestFinished(() => server.shutdown());
  const client = await connectInMemory(server);
  const book = (guests) => client.request(Book, { email: 'ada@example.com', guests }).catch((error) => error);
  expect(await Promise.all([0, 1, 13, 12].map(book))).toMatchObject([
    { code: 'invalid_argument', message: expect.stringContaining('guests') },
    { table: 1 },
    { code: 'invalid_argument', message: expect.stringContaining('12') },
    { table: 2 },
  ]);
});

test("the example's part of validate.proto agrees with the published file", () => {
  const bytes = readFileSync(new URL('../../examples/validate/gen/schema.binpb', import.meta.url));
  const part = createFileRegistry(fromBinary(FileDescriptorSetSchema, bytes)).getFile('buf/validate/validate.proto');
  const fieldsOf = ({ messages, extensions }) =>
    [...messages.flatMap(({ fields }) => fields), ...extensions].map(
      ({ parent, extendee, name, number, proto }) =>
        `${(extendee ?? parent).typeName} ${name} ${number} ${proto.label} ${proto.type} ${proto.typeName}`,
    );
  expect(fieldsOf(part)).toHaveLength(11);
  expect(fieldsOf(published)).toEqual(expect.arrayContaining(fieldsOf(part)));
});
