// The scenarios' commands, for the client of `tagwire/client`: on Node through driver.mjs, and in a page.
import { connect } from 'tagwire/client';

/** Returns the function that takes each command. `emit` gets the answers and the pushes. */
export function createDriver({ Ask, Note, Watch }, emit) {
  let client;
  let results;
  const commands = {
    async connect({ port, url, ca, heartbeatMs, reconnect, login }) {
      client = await connect({
        ...(url ? { url } : { host: '127.0.0.1', port }),
        tls: ca && { ca },
        heartbeat: heartbeatMs && { intervalMs: heartbeatMs },
        reconnect,
        onConnect: login && ((own) => own.request(Ask, { text: 'login' })),
      });
      client.handle(Note, ({ text }) => void emit({ push: text }));
    },
    send: ({ text }) => void client.send(Note, { text }),
    request: ({ text, timeoutMs }) => client.request(Ask, { text }, { timeoutMs }),
    stream({ text, window }) {
      results = client.stream(Watch, { text }, { window })[Symbol.asyncIterator]();
    },
    next: () => results.next().then(({ done, value }) => (done ? { done } : value)),
    leave: async () => void (await results.return()),
    flush: () => client.flush(),
    close: () => client.close(),
    closed: () => client.closed.then((error) => error && Promise.reject(error)),
  };
  return async (command) => {
    try {
      emit({ id: command.id, ...(await commands[command.do](command)) });
    } catch ({ code, message, reason, final }) {
      emit({ id: command.id, error: code ?? 'unknown', message, reason, final });
    }
  };
}
