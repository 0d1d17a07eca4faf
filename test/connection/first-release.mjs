// The sessions whose bytes test/cases/first-release-wire.json holds. Each takes the version of the package to use.
const typesOf = async ({ loadSchema }) => {
  const schema = await loadSchema({ proto: new URL('../support/messages.proto', import.meta.url) });
  return ['Note', 'Ping', 'Pong', 'Login'].map(schema.type);
};
const quiet = { debug() {}, info() {}, warn() {}, error() {} };

export async function serverOf(tagwire) {
  const [Note, Ping, Pong, Login] = await typesOf(tagwire);
  const server = tagwire.createServer({ logger: quiet }).handle(Note, () => {});
  server.handle(Login, () => Promise.reject(new tagwire.StatusError('denied')));
  server.handle(Ping, ({ n }, _connection, context) => {
    for (let each = 0; each < n; each++) context.reply(Pong, { n: each });
    return { n };
  });
  return { server };
}

export const SESSIONS = {
  async oldClient(tagwire, port) {
    const [Note, Ping, , Login] = await typesOf(tagwire);
    const client = await tagwire.connect({ host: '127.0.0.1', port, resend: { flushIntervalMs: 60_000 } });
    client.send(Note, { n: 1 });
    const seen = [(await client.request(Ping, { n: 2 })).n, await client.request(Login, {}).catch(({ code }) => code)];
    seen.push(await client.flush());
    await client.close();
    return seen;
  },

  async newClient(tagwire, port) {
    const [Note, Ping] = await typesOf(tagwire);
    const seen = [];
    const logger = { ...quiet, warn: (_fields, message) => seen.push(message) };
    const client = await tagwire.connect({ host: '127.0.0.1', port, heartbeat: true, logger });
    await client.flush();
    for (let times = 0; times < 2; times++) {
      const stream = client.stream(Ping, { n: 2 }, { window: 1 });
      for await (const { n } of stream) seen.push(n);
      await client.flush();
    }
    for (let times = 0; times < 2; times++) {
      await client.stream(Ping, {}).return();
      await client.flush();
    }
    client.send(Note, {});
    seen.push((await client.flush()).handled);
    await client.close();
    return seen;
  },
};
