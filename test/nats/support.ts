import { fork } from 'node:child_process';
import { once } from 'node:events';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { connectGateway, connectWorker } from 'tagwire/nats';
import { onTestFinished } from 'vitest';
import { Login, Metric, Note, Ping, Reading } from '../support/messages.js';
import { needs } from '../support/programs.js';
import { recorder, serve, until } from '../support/sockets.js';
import { startNats } from './nats-server.mjs';

export const needsNats = (context) => needs(context, 'nats-server', 'nats-server', '--version');

/** The NATS client itself, to look at what tagwire did. */
export async function inspect(urls, options = {}) {
  const nats = await connect({ servers: urls, maxReconnectAttempts: -1, reconnectTimeWait: 50, ...options });
  onTestFinished(() => nats.close());
  const manager = await jetstreamManager(nats, { checkAPI: false });
  const count = async (stream = 'tagwire') => (await manager.streams.info(stream)).state.messages;
  /** Every message of a stream that nothing has been deleted from. */
  async function stored(stream = 'tagwire') {
    const { first_seq, messages } = (await manager.streams.info(stream)).state;
    const all = Array.from({ length: messages }, (_, at) =>
      manager.streams.getMessage(stream, { seq: first_seq + at }),
    );
    return Promise.all(all);
  }
  return { nats, manager, count, stored };
}

/** A NATS server of the test's own. `gateway()` and `worker()` join it, and end with the test. */
export async function setUp(context, { login = {}, ...natsOptions } = {}) {
  needsNats(context);
  const server = await startNats(natsOptions);
  onTestFinished(() => server.remove());

  async function gateway(options = {}, serverOptions = {}, listen = {}) {
    const served = await serve(serverOptions, listen);
    const made = await connectGateway(served.server, { url: server.url, ...options });
    onTestFinished(() => made.shutdown({ timeoutMs: 0 }));
    return { ...served, gateway: made };
  }

  async function worker(options = {}) {
    const { logger, warnings } = recorder();
    const failures = [];
    const onFailure = (failure) => failures.push(failure);
    const made = await connectWorker({ url: server.url, logger, onFailure, retryDelayMs: 1, ...options });
    onTestFinished(() => made.shutdown({ timeoutMs: 0 }));
    return { worker: made, failures, warnings };
  }

  return { server, gateway, worker, ...(login && (await inspect(server.url, login))) };
}

export const byKey = { ordering: (reading) => reading.key };

/** NATS with a gateway that forwards Reading by its key and the rest by connection, and a client of it. */
export async function setUpQueue(context, partitions = 2) {
  const nats = await setUp(context);
  const edge = await nats.gateway({ stream: { partitions } });
  edge.gateway.forward(Reading, byKey).forward(Note).forward(Login).forward(Metric).forward(Ping);
  const emptied = () => until(async () => (await nats.count()) === 0);
  return { ...nats, edge, emptied, client: await edge.client() };
}

/** Sends `count` numbered messages, and returns the server's confirmation. */
export async function sendAll(client, type, count, more = (_n) => ({})) {
  for (let n = 0; n < count; n++) if (!client.send(type, { n, ...more(n) })) await client.drained();
  return client.flush();
}

/** Runs peer.mjs, a gateway or a worker in a process that can be killed. It resolves with the first thing it says. */
export async function startPeer(settings, onMessage = (_message) => {}) {
  const child = fork(new URL('peer.mjs', import.meta.url), [JSON.stringify(settings)], { execArgv: [] });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && exited;
  onTestFinished(kill);
  child.on('message', onMessage);
  const [first] = await Promise.race([once(child, 'message'), exited]);
  return { child, kill, exited, port: first?.port };
}
