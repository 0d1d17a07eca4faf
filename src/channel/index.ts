export { Channel, type SendChannel } from './channel.js';
export { merge } from './merge.js';
export type { Receipt, ReceiveChannel } from './receiver.js';
export { type SelectCase, type Selected, select, trySelect } from './select.js';
export { TaskGroup, type TaskGroupOptions } from './task-group.js';
export type { WaitOptions } from './wait.js';
