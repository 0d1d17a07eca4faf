import { StatusError } from 'tagwire';
import { expect, test } from 'vitest';
import { Latencies } from '../../src/cli/commands/bench/latencies.js';
import { Note, Ping } from '../support/messages.js';
import { framesIn, range, serve } from '../support/sockets.js';
import { PROTO, plainServer, tagwire } from './support.js';

async function bench(port, flags) {
  const result = await tagwire(['bench', ...PROTO, '-p', port, '--json', ...flags.split(' ')]);
  return { code: result.code, stderr: result.stderr, ...result.lines[0] };
}

test.each(['Note', 'Ping --request --pipeline 4'])('bench %s counts what the server counts', async (flags) => {
  const { server, port, closes } = await serve();
  server.handle(Note, () => {}).handle(Ping, () => ({}));
  const result = await bench(port, `${flags} -c 3 -d 200ms`);
  const { handled } = server.stats();
  expect(handled).toBeGreaterThan(0);
  expect(result).toMatchObject({ code: 0, connections: 3, sent: handled, handled, failed: 0 });
  expect(result.latencyMs.p50).toBeLessThanOrEqual(result.latencyMs.max);
  await server.shutdown();
  expect(closes).toHaveLength(3);
});

test.each(['', ' --request'])(
  'at a set rate%s, a stall shows in the latency of all that fell due in it',
  async (flag) => {
    const { server, port } = await serve();
    let stall = 600;
    server.handle(Note, () => {
      const ms = stall;
      stall = 0;
      return ms > 0 ? new Promise((resolve) => setTimeout(resolve, ms)) : undefined;
    });
    const result = await bench(port, `Note --rate 200 -d 500ms${flag}`);
    expect(result).toMatchObject({ code: 0, sent: 100, handled: 100, missed: 0 });
    expect(result.latencyMs.p50).toBeGreaterThan(300);
  },
);

test('failures are counted and named, and the exit code is 1', async () => {
  const { server, port } = await serve();
  server.handle(Note, () => Promise.reject(new StatusError('full', 'no room')));
  const result = await bench(port, 'Note --rate 100 -d 100ms');
  expect(result).toMatchObject({ code: 1, handled: 0, failed: 10, stderr: expect.stringContaining('full: no room') });
});

test('a server that is not tagwire needs --no-confirm, and then gets plain frames only', async () => {
  const mute = await plainServer();
  expect(await bench(mute.port, 'Note -d 100ms --timeout 200ms')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--no-confirm'),
  });
  const server = await plainServer();
  const result = await bench(server.port, 'Note --rate 100 -d 100ms --no-confirm');
  expect(result).toMatchObject({ code: 0, mode: 'unconfirmed', sent: 10 });
  expect(framesIn(server.received()).map(({ id }) => id)).toEqual(range(10).map(() => Note.id));
});

test('requests work in a layout with no control frames', async () => {
  const { server, port } = await serve({}, { layout: 'delimited', route: { message: Ping } });
  server.handle(Ping, () => ({}));
  const result = await bench(port, '--layout delimited --message Ping --request --rate 100 -d 100ms');
  expect(result).toMatchObject({ code: 0, handled: 10 });
});

test('percentiles and bars come from what was recorded', () => {
  const latencies = new Latencies();
  for (const n of range(100)) latencies.record(n < 90 ? 0.15 : 0.9);
  expect(latencies.summary()).toMatchObject({ min: 0.15, p50: 0.15, p90: 0.15, p99: 0.9, max: 0.9 });
  expect(latencies.draw((_, text) => text).map((line) => line.trim())).toEqual([
    `≤ 200 µs  90.0% ${'█'.repeat(40)}`,
    '≤ 500 µs   0.0%',
    '≤ 1 ms  10.0% █████',
  ]);
});
