import { checkCount, checkKeys, checkMs, TagwireError } from '../errors.js';
import type { BatchOptions, HandlerOptions } from './handler.js';

type Options<Message, C> = BatchOptions<Message, C> & HandlerOptions<Message, C>;
type Given = Required<Options<unknown, unknown>>;

export interface ConsumerSettings extends Given {
  ordering: Exclude<Given['ordering'], 'immediate'>;
  /** `'immediate'` is `'none'` with this set. */
  isImmediate: boolean;
}

const CHANNEL = ['capacity', 'whenFull', 'ordering', 'deadLetters'];
const HANDLE = [...CHANNEL, 'concurrency', 'timeoutMs'];
const KEYS = { channel: CHANNEL, handle: [...HANDLE, 'cancellable'], handleBatch: [...HANDLE, 'maxSize', 'maxWaitMs'] };

/** Checks a consumer's options, and fills in the defaults. */
export function settingsOf(method: keyof typeof KEYS, options: Options<never, never> = {}): ConsumerSettings {
  checkKeys(options, KEYS[method], method);
  const { ordering = 'connection', whenFull = 'pause' } = options;
  const keyed = typeof ordering === 'function' && method !== 'channel';
  if (ordering !== 'connection' && ordering !== 'none' && ordering !== 'immediate' && !keyed) {
    const orKey = method === 'channel' ? '' : ', or a function that gives a key';
    throw new TagwireError('bad_option', `ordering must be 'connection' or 'none' or 'immediate'${orKey}`);
  }
  if (whenFull !== 'pause' && whenFull !== 'drop') {
    throw new TagwireError('bad_option', "whenFull must be 'pause' or 'drop'");
  }
  const maxSize = checkCount(options.maxSize ?? 500, 'maxSize', 1);
  const usual = Number.isFinite(maxSize) ? Math.max(1024, maxSize) : 1024;
  return {
    ordering: ordering === 'immediate' ? 'none' : (ordering as ConsumerSettings['ordering']),
    isImmediate: ordering === 'immediate',
    whenFull,
    maxSize,
    capacity: checkCount(options.capacity ?? usual, 'capacity', method === 'handle' ? 0 : 1),
    concurrency: checkCount(options.concurrency ?? (method === 'handle' ? 256 : 1), 'concurrency', 1),
    timeoutMs: checkMs(options.timeoutMs ?? Infinity, 'timeoutMs', 1),
    maxWaitMs: checkMs(options.maxWaitMs ?? 0, 'maxWaitMs', 0),
    cancellable: options.cancellable === true,
    deadLetters: options.deadLetters !== false,
  };
}
