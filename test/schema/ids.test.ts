import { describe, expect, test } from 'vitest';
import { schemaOf } from '../codec/support.js';

const messages = (names) =>
  names
    .split(' ')
    .map((name) => `message ${name} {}`)
    .join(' ');
const values = (names) =>
  `enum Type { ${names
    .split(' ')
    .map((name, index) => `${name} = ${index + 1};`)
    .join(' ')} }`;
const idsIn = async (source, options = {}) =>
  Object.fromEntries(
    (await schemaOf(source, { idEnum: 'Type', ...options })).types.map(({ typeName, id }) => [typeName, id]),
  );

describe('ids from an enum', () => {
  test.each([
    ['Type_Ping MSG_GET_STATUS kHTTPReply LOGINREQUEST', { Ping: 1, GetStatus: 2, HttpReply: 3, Login_Request: 4 }],
    ['T_ADDRESS T_GET_ADDRESS', { Address: 1, GetAddress: 2 }],
    ['T_GET_ADDRESS T_ADDRESS', { Address: 2 }],
    ['T_SHOPPING T_PONG', { Ping: undefined, Pong: 2 }],
  ])('%s', async (names, ids) => {
    expect(await idsIn(values(names) + messages(Object.keys(ids).join(' ')))).toEqual(ids);
  });

  test.each([
    [values('REQ_PING RES_PING') + messages('Ping'), /REQ_PING and RES_PING of Type could both be Ping/, { Ping: 9 }],
    [
      `${values('T_PING')} message Ping {} message A { message Ping {} }`,
      /T_PING of Type could be Ping or A\.Ping/,
      { 'A.Ping': 9 },
    ],
  ])('an ambiguous match is refused, until ids settles it: %s', async (source, message, ids) => {
    await expect(idsIn(source)).rejects.toThrow(message);
    expect(Object.entries(await idsIn(source, { ids })).filter(([, id]) => id !== undefined)).toEqual(
      Object.entries(ids),
    );
  });

  test('an enum that is missing, or names no message, is refused', async () => {
    await expect(idsIn(values('A') + messages('B'), { idEnum: 'Tipe' })).rejects.toThrow(
      /no enum named "Tipe"; did you/,
    );
    await expect(idsIn(values('A') + messages('B'))).rejects.toThrow(/no value of Type ends in the name of a message/);
  });
});

describe('replies from services', () => {
  const source = (rpcs, option = '') => `syntax = "proto3"; package p; import "tagwire/v1/options.proto";
    message Ask { ${option} } ${messages('Tell Watch Tick')} service S { ${rpcs} }`;
  const repliesIn = async (text, options = {}) =>
    (await schemaOf(text, { serviceReplies: true, ...options })).types.map(({ reply }) => reply?.typeName);

  test('each rpc declares one, when asked', async () => {
    const text = source('rpc A(Ask) returns (Tell); rpc B(Ask) returns (Tell); rpc C(Watch) returns (stream Tick);');
    expect(await repliesIn(text)).toEqual(['p.Tell', undefined, 'p.Tick', undefined]);
    expect((await repliesIn(text, { serviceReplies: false })).filter(Boolean)).toEqual([]);
  });

  test.each([
    [
      source('rpc A(Ask) returns (Tell); rpc B(Ask) returns (Tick);'),
      /by p\.Tell in rpc p\.S\.A, and by p\.Tick in rpc p\.S\.B/,
    ],
    [
      source('rpc B(Ask) returns (Tick);', 'option (tagwire.v1.reply) = "Tell";'),
      /p\.Tell in its option .* p\.Tick in rpc p\.S\.B/,
    ],
  ])('a conflict is refused with both names, until replies settles it: %#', async (text, message) => {
    await expect(repliesIn(text)).rejects.toThrow(message);
    expect((await repliesIn(text, { replies: { Ask: 'Watch' } }))[0]).toBe('p.Watch');
  });

  test('a schema with no rpc is refused', () => expect(repliesIn(source(''))).rejects.toThrow(/has no rpc/));
});
