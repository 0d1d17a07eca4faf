export { connectGateway } from './gateway.js';
export type { ForwardOptions, GatewayOptions, NatsOptions, StreamOptions, WorkerOptions } from './options.js';
export type { Gateway, Recipient, RemoteGroup, Sender, Worker, WorkerBatchItem, WorkerContext } from './types.js';
export { connectWorker } from './worker.js';
