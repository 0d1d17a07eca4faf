import { isStatusError, printable } from '../errors.js';
import type { Log } from '../platform/log.js';
import type { Failure } from './handler.js';
import { isReply, type Reply } from './reply.js';
import { isThenable } from './running.js';

/** Runs one of the application's hooks. Whatever it throws or rejects with is logged, and stops nothing. */
export function callHook(log: Log, name: string, hook: () => unknown, where?: () => object): unknown {
  const report = (err: unknown): void => log.limited('error', name, () => [{ ...where?.(), err }, `${name} threw`]);
  try {
    const result = hook();
    return isThenable(result) ? Promise.resolve(result).then(undefined, report) : result;
  } catch (thrown) {
    report(thrown);
    return undefined;
  }
}

/** Logs a failure, never with its payload, and gives it to the application, which may answer it. */
export function reportFailure<C>(
  log: Log,
  failure: Failure<C>,
  where: () => object,
  onFailure: ((failure: Failure<C>) => unknown) | undefined,
): Reply | undefined {
  const { code, error, type, id } = failure;
  const isBug = code === 'internal' && !isStatusError(error);
  log.limited(
    isBug ? 'error' : 'warn',
    `${isStatusError(error) ? 'status' : code} ${type?.typeName ?? ''}`.trim(),
    () => {
      const err = isBug ? error : code === 'refused' || code === 'invalid' ? error.cause : undefined;
      const text = printable(String(error.message).slice(0, 1000));
      return [{ code, type: type?.typeName, id, ...where(), err }, isBug ? `the handler failed: ${text}` : text];
    },
  );
  const result = onFailure && callHook(log, 'onFailure', () => onFailure(failure), where);
  if (!isThenable(result)) return isReply(result) ? result : undefined;
  result.then((late) => {
    if (isReply(late))
      log.limited('error', 'onFailure', () => [where(), 'onFailure must not be async to return a reply']);
  });
  return undefined;
}
