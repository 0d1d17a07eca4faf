import type { Logger } from '../platform/log.js';
import { CANCEL, CREDIT, HEARTBEAT } from '../wire/control.js';

/** What a server that does not know a control frame cannot do. */
const MISSING: Record<number, string> = {
  [HEARTBEAT]: 'has no heartbeats, so a silent connection will not be noticed',
  [CREDIT]: 'has no flow control for streams, so their results pile up here unless they are read',
  [CANCEL]: 'cannot cancel a stream, so its handler goes on',
};

/** Says once for each control frame that the application has asked for, and that its server does not know. */
export class MissingFeatures {
  readonly #logger: Logger;
  readonly #wanted = new Map<number, 'untold' | 'told'>();

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  want(id: number): void {
    if (!this.#wanted.has(id)) this.#wanted.set(id, 'untold');
  }

  report(id: number): void {
    if (this.#wanted.get(id) !== 'untold') return;
    this.#wanted.set(id, 'told');
    this.#logger.warn({}, `this server ${MISSING[id]}; upgrade its tagwire`);
  }
}
