import { chmodSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pino from 'pino';
import { createServer } from 'tagwire';
import { expect, onTestFinished, test } from 'vitest';
import { Login, Note, Ping } from '../support/messages.js';
import { frame, gate, hex, numbered, range, rawFrame, serve, until } from '../support/sockets.js';

function scratchFile() {
  const folder = mkdtempSync(join(tmpdir(), 'tagwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'dead.jsonl');
}

const linesOf = (path) => readFileSync(path, 'utf8').trimEnd().split('\n');
const fail = () => {
  throw new Error('disk full');
};

test('dead letters keep the payload as received, and leave out refusals, unknown types and logins', async () => {
  const deadLetters = scratchFile();
  const { server, socket } = await serve({ deadLetters, guard: (type) => type !== Ping });
  server.handle(Login, (login, connection) => connection.claim(login.user) && fail(), { deadLetters: false });
  server.handle(Note, (note) => Object.assign(note, { n: 0 }) && fail()).handle(Ping, () => {});
  const frames = [frame(Login, { user: 'ann' }), rawFrame(Note.id, hex('0807 f80101')), rawFrame(Note.id, hex('08'))];
  await (await socket()).end(Buffer.concat([...frames, rawFrame(77), frame(Ping)])).ended;
  await server.shutdown();
  const common = {
    type: 'test.Note',
    id: 10,
    peer: expect.stringMatching(/^127\.0\.0\.1:\d+$/),
    key: 'ann',
    time: expect.stringMatching(/Z$/),
  };
  expect(linesOf(deadLetters).map((line) => JSON.parse(line))).toEqual([
    { ...common, code: 'internal', error: 'disk full', message: { n: 7 }, payload: 'CAf4AQE=' },
    {
      ...common,
      code: 'bad_payload',
      error: expect.stringMatching('field n: the value is cut short'),
      payload: 'CA==',
    },
  ]);
  if (process.platform !== 'win32') expect(statSync(deadLetters).mode & 0o777).toBe(0o600);
});

test('messages abandoned at shutdown are stored only if the guard would have admitted them', async () => {
  const deadLetters = scratchFile();
  const { server, socket } = await serve({ deadLetters, guard: (type) => type === Note });
  server.handle(Note, () => gate()).handle(Login, () => {});
  (await socket()).write(Buffer.concat([numbered(Note, 2), frame(Login)]));
  await until(() => server.stats().received === 3);
  await server.shutdown({ timeoutMs: 10 });
  expect(linesOf(deadLetters).map((line) => JSON.parse(line))).toMatchObject(
    Array(2).fill({ type: 'test.Note', code: 'shutdown' }),
  );
});

test('the file is appended to after a torn line, made private, and capped with an error in the log', async () => {
  const path = scratchFile();
  writeFileSync(path, '{"torn');
  chmodSync(path, 0o644);
  const { server, socket, warnings } = await serve({ deadLetters: { path, maxBytes: 1000 } });
  server.handle(Note, fail);
  await (await socket()).end(numbered(Note, 50)).ended;
  await server.shutdown();
  const [torn, ...whole] = linesOf(path);
  expect([torn, JSON.parse(whole[1]).message]).toEqual(['{"torn', { n: 1 }]);
  expect(statSync(path).size).toBeLessThanOrEqual(1000);
  if (process.platform !== 'win32') expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(warnings().map(({ msg }) => msg)).toContainEqual(expect.stringMatching('a dead letter was not stored'));
  expect(() => createServer({ deadLetters: join(path, 'below') })).toThrow('cannot open the dead letters');
});

test('a flood of poison is logged a few times through pino, with a count of the rest and with no payload', async () => {
  const lines = [];
  const { server, socket } = await serve({ logger: pino({}, { write: (line) => lines.push(line) }) });
  server.handle(Note, () => {});
  const poison = rawFrame(Note.id, Buffer.concat([Note.encode({ text: 'secret' }), hex('ff')]));
  await (await socket()).end(Buffer.concat(range(5000).flatMap(() => [poison, frame(Note)]))).ended;
  await server.shutdown();
  expect(server.stats()).toMatchObject({ received: 10_000, handled: 5000, failed: 5000, pending: 0 });
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([
    ...range(5).map((index) => ({ level: 40, code: 'bad_payload', type: 'test.Note', position: index * 2 })),
    { suppressed: 4995 },
  ]);
  expect(lines.join()).not.toMatch(/secret|736563726574/);
});
