// The settings of an existing stream or consumer that would break a guarantee. Some exist only on newer servers.
import type { ConsumerConfig, StreamConfig } from '@nats-io/jetstream';
import { TagwireError } from '../errors.js';

/** Whether a setting is at fault, how NATS shows it, and what it would do. */
type UnsafeSetting = [found: unknown, setting: string, effect: string];

function refuseUnsafe(what: string, settings: UnsafeSetting[]): void {
  const [, setting, effect] = settings.find(([found]) => found) ?? [];
  if (setting === undefined) return;
  const fix = "tagwire changes nothing that exists: edit it with NATS's own tools, or use another name";
  throw new TagwireError('nats_mismatch', `${what} has ${setting}, so ${effect}; ${fix}`);
}

/** `keepsLatest` is for a bucket, which is meant to hold only the latest message of each subject. */
export function checkStream(config: StreamConfig, keepsLatest = false): void {
  const { max_bytes, max_msgs, max_msgs_per_subject: perSubject, discard, discard_new_per_subject } = config;
  const deletesOld = 'when it is full it would delete confirmed messages that nobody has read (it needs discard new)';
  refuseUnsafe(`the NATS stream ${config.name}`, [
    [discard !== 'new' && max_bytes > 0, `max_bytes ${max_bytes} with discard old`, deletesOld],
    [discard !== 'new' && max_msgs > 0, `max_msgs ${max_msgs} with discard old`, deletesOld],
    [
      !keepsLatest && perSubject > 0 && !discard_new_per_subject,
      `max_msgs_per_subject ${perSubject} without discard_new_per_subject`,
      'it would delete confirmed messages that nobody has read',
    ],
    [keepsLatest && discard_new_per_subject, 'discard_new_per_subject', 'a key could be claimed only once'],
    [keepsLatest && config.retention === 'workqueue', 'retention workqueue', 'only one gateway could read it'],
    [config.retention === 'interest', 'retention interest', 'it would confirm and drop what no consumer waits for'],
    [config.no_ack, 'no_ack', 'it would never confirm a message'],
    [config.sealed, 'been sealed', 'it takes no more messages'],
    [config.subject_transform, 'a subject_transform', 'messages would lose their partition and type'],
    [
      (config as { persist_mode?: string }).persist_mode === 'async',
      'persist_mode async',
      'it would confirm messages before it has written them',
    ],
  ]);
}

export function checkConsumer(what: string, config: ConsumerConfig): void {
  const { deliver_policy: policy } = config;
  refuseUnsafe(what, [
    [config.deliver_subject, 'a deliver_subject', 'workers cannot pull from it'],
    [config.headers_only, 'headers_only', 'every message would be handled as an empty one'],
    [/^(new|last)/.test(policy), `deliver_policy ${policy}`, 'it would skip messages that are stored'],
    [config.backoff?.length, 'a backoff', "a dead worker's messages could come back too late to keep their order"],
    [config.priority_groups?.length, 'priority_groups', "it would refuse the workers' pulls"],
  ]);
}
