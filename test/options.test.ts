import { once } from 'node:events';
import net from 'node:net';
import { createServer } from 'tagwire';
import { connect } from 'tagwire/client';
import { connectWorker } from 'tagwire/nats';
import { afterAll, describe, expect, test } from 'vitest';

// Only reached if a bad option gets through.
const listener = net.createServer((socket) => socket.destroy());
await once(listener.listen(0, '127.0.0.1'), 'listening');
const { port } = listener.address();
afterAll(() => listener.close());

const makers = {
  createServer: async (options) => createServer(options),
  connect: async (options) => connect({ port, ...options }),
  connectWorker: async (options) => connectWorker({ url: `nats://127.0.0.1:${port}`, ...options }),
};

describe.each([
  ['createServer', ['state', 'guard', 'onConnect', 'onClose', 'onFailure']],
  ['connect', ['onConnect', 'onDisconnect', 'onFailure']],
  ['connectWorker', ['onFailure']],
])('%s', (maker, hooks) => {
  test.each([false, null, 'silent', { warn() {}, error() {} }])('refuses %j as a logger', async (logger) => {
    await expect(makers[maker]({ logger })).rejects.toMatchObject({
      code: 'bad_option',
      message: expect.stringMatching(/^logger needs the methods debug, info, warn, error; pass a pino logger/),
    });
  });

  test.each(hooks)('refuses anything but a function as %s', async (hook) => {
    await expect(makers[maker]({ [hook]: {} })).rejects.toMatchObject({
      code: 'bad_option',
      message: `${hook} needs a function, not a value of type object`,
    });
    await expect(makers[maker]({ [hook]: null })).rejects.toThrow(`${hook} needs a function, not null`);
  });
});
