export { connectGateway } from './gateway.js';
export type { ForwardOptions, NatsOptions, WorkerOptions } from './options.js';
export type { Gateway, Recipient, RemoteGroup, Sender, Worker, WorkerBatchItem, WorkerContext } from './types.js';
export { connectWorker } from './worker.js';
