import { toError } from '../errors.js';
import { nameOfLayout } from '../framing/layout.js';
import { peerOf } from '../server/connection.js';
import type { Listener } from '../server/listener.js';
import { createServer, Server } from '../server/server.js';
import { showAddress } from '../transport/address.js';
import type { Logger } from '../transport/log.js';
import { Wire } from '../transport/wire.js';
import { Capture } from './capture.js';
import { loadHandlers } from './handlers.js';
import { createLogger } from './logger.js';
import { Output } from './output.js';
import { Evidence, Printer } from './printing.js';
import { limitsOf, Protocol, pick, readTls } from './protocol.js';
import type { Settings } from './settings.js';
import { interrupted, say } from './terminal.js';
import { usage } from './usage.js';

/** A server with its consumers, and what it was made from. */
export interface Service {
  readonly settings: Settings;
  readonly protocol: Protocol;
  readonly server: Server;
  readonly logger: Logger;
  readonly output: Output;
}

/** Builds the server that the settings describe, up to the point of listening. */
export async function assemble(settings: Settings, output = new Output()): Promise<Service> {
  const protocol = await Protocol.load(settings);
  // A wrong layout or route is refused before any file is made.
  new Wire(protocol.wire, 'toClient');
  const handlers = settings.handlers === undefined ? undefined : await loadHandlers(settings.handlers);
  const logger = handlers?.options.logger ?? (await createLogger(settings));
  const evidence = new Evidence(logger);
  const server = createServer({
    ...handlers?.options,
    ...pick(settings, ['deadLetters']),
    limits: { ...handlers?.options.limits, ...limitsOf(settings) },
    logger: evidence.logger,
  });

  const hub = Server.hubOf(server);
  evidence.mayShow = ({ typeName }) => hub.dispatcher.find(typeName)?.settings.deadLetters !== false;
  hub.observers.add(evidence);
  if (settings.capture !== undefined) {
    const capture = new Capture(settings.capture, hub.log);
    hub.observers.add({
      opened({ connection, intake, outbox }) {
        ({ toServer: intake.tap, toClient: outbox.tap } = capture.open(connection.id, peerOf(connection)));
      },
    });
  }

  const printer = new Printer(server, output, settings);
  printer.watchHandlers();
  await handlers?.register(server, protocol.schema);
  printer.takeTheRest(protocol);
  return { settings, protocol, server, logger, output };
}

/** Listens. With TLS, SIGHUP reads the files again. */
export async function listen({ settings, protocol, server, logger }: Service): Promise<Listener> {
  const files = readTls(settings);
  if ((settings.tls || files.ca) && !files.cert) throw usage('a server with TLS needs --tls-cert and --tls-key');
  const tls = files.cert && files;
  const address = pick(settings, ['host', 'port', 'path', 'proxyProtocol']);
  const listener = await server.listen({ ...address, ...protocol.wire, tls });
  if (tls === undefined) return listener;
  process.on('SIGHUP', () => {
    try {
      listener.setTls(readTls(settings));
      logger.info({}, 'certificate reloaded');
    } catch (thrown) {
      logger.error({}, `the old certificate stays in use: ${toError(thrown).message}`);
    }
  });
  return listener;
}

/** The fields of the `listening` log line. */
export function describeListener({ protocol }: Service, { host, port, path }: Listener): object {
  const layout = nameOfLayout(new Wire(protocol.wire, 'toClient').headers);
  return path === undefined ? { host, port, layout } : { path, layout };
}

/** Finishes what has been read, and gives the exit code: 1 if that took too long and messages were abandoned. */
export async function drain({ settings, server, logger, output }: Service): Promise<number> {
  const { abandoned } = await server.shutdown({ timeoutMs: settings.shutdownTimeoutMs ?? 10_000 });
  const { received, handled, failed } = server.stats();
  if (!output.readerLeft) logger[abandoned > 0 ? 'warn' : 'info']({ received, handled, failed, abandoned }, 'stopped');
  if (abandoned > 0) return 1;
  await output.finish();
  return 0;
}

export async function run(settings: Settings): Promise<number> {
  const service = await assemble(settings);
  const { logger, output } = service;
  const signal = interrupted();
  const listener = await listen(service);
  logger.info(describeListener(service, listener), 'listening');

  const cause = await Promise.race([signal, output.broken]);
  if (typeof cause === 'string') logger.info({ signal: cause }, 'draining; a second signal stops at once');
  else if (output.readerLeft) {
    say(`the reader of stdout has left, so the server on ${showAddress(listener)} stops; --quiet serves without one`);
  }
  return drain(service);
}
