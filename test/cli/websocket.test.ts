import { once } from 'node:events';
import { connect } from 'tagwire/client';
import { expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { Note } from '../support/messages.js';
import { listening, PROTO, tagwire } from './support.js';

test('serve --websocket admits the listed origins, and prints what comes', async () => {
  const server = await listening(['serve', ...PROTO, '--websocket', 'https://a.example, https://b.example']);
  const url = `ws://127.0.0.1:${server.port}`;
  const open = (origin) => {
    const socket = new WebSocket(url, { origin });
    return once(socket, 'open').then(() => socket.close());
  };
  await open('https://b.example');
  await expect(open('https://c.example')).rejects.toThrow('403');
  const client = await connect({ url });
  client.send(Note, { n: 4 });
  await client.close();
  expect(await server.stop('SIGTERM')).toMatchObject({ code: 0, lines: [{ message: { n: 4 } }] });
});

test('an origin with no scheme is refused, with the right form', async () => {
  const { code, stderr } = await tagwire(['serve', '--port', '0', '--websocket', 'a.example']);
  expect([code, stderr]).toEqual([2, expect.stringContaining('https://app.example')]);
});
