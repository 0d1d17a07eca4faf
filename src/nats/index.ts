export type { Fleet, Recipient, RemoteConnection, RemoteGroup, Sender } from '../fleet/types.js';
export { connectGateway } from './gateway.js';
export type { AnswerOptions, DelegateOptions, ForwardOptions, NatsOptions, WorkerOptions } from './options.js';
export type { AnswerContext, Gateway, Worker, WorkerBatchItem, WorkerContext } from './types.js';
export { connectWorker } from './worker.js';
