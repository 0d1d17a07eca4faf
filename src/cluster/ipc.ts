import { TagwireError, toError } from '../errors.js';
import type { Untyped } from '../schema/message-type.js';

/** A child process, or from inside one, `process`. */
interface IpcChannel {
  readonly connected: boolean;
  send?(message: object, callback: (error: Error | null) => void): boolean;
  on(event: 'message' | 'disconnect', listener: (message: Untyped) => void): unknown;
}

/** What one side lets the other call. Arguments and results must survive JSON. */
type Methods<T> = Record<keyof T, (argument: Untyped) => unknown>;

export interface PackedError {
  message: string;
  stack: string | undefined;
  code: unknown;
  isTagwireError: boolean;
}

export function packError(thrown: unknown): PackedError {
  const error: NodeJS.ErrnoException = toError(thrown);
  return {
    message: error.message,
    stack: error.stack,
    code: error.code,
    isTagwireError: error instanceof TagwireError,
  };
}

export function unpackError({ message, stack, code, isTagwireError }: PackedError): Error {
  const error = isTagwireError ? new TagwireError(code as Untyped, message) : new Error(message);
  return Object.assign(error, { stack }, code === undefined ? {} : { code });
}

/** Calls between the primary and one worker. Its messages are under one key, so the application can send its own. */
export class Ipc<Remote extends Methods<Remote>> {
  readonly #channel: IpcChannel;
  readonly #calls = new Map<number, { resolve(result: Untyped): void; reject(error: Error): void }>();
  #lastId = 0;

  constructor(channel: IpcChannel, methods: object) {
    this.#channel = channel;
    channel.on('message', async (message) => {
      const { id, method, argument, result, error } = message?.tagwire ?? {};
      if (method === undefined) return this.#settle(id, result, error && unpackError(error));
      try {
        this.#send({ id, result: await (methods as Untyped)[method](argument) });
      } catch (thrown) {
        this.#send({ id, error: packError(thrown) });
      }
    });
    channel.on('disconnect', () => {
      for (const id of this.#calls.keys()) this.#settle(id, undefined, processEnded());
    });
  }

  /** Rejects with what the method threw, or with `connection_lost` if the other process has ended. */
  call<Name extends keyof Remote>(
    method: Name,
    ...[argument]: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    if (!this.#channel.connected) return Promise.reject(processEnded());
    return new Promise((resolve, reject) => {
      this.#calls.set(++this.#lastId, { resolve, reject });
      this.#send({ id: this.#lastId, method, argument });
    });
  }

  /** As `call`, where it is no fault if the other process has ended. */
  async notify<Name extends keyof Remote>(method: Name, ...argument: Parameters<Remote[Name]>): Promise<void> {
    await this.call(method, ...argument).catch(() => {});
  }

  #send(tagwire: object): void {
    // A send fails only on a closed channel, which `disconnect` reports.
    this.#channel.send?.({ tagwire }, () => {});
  }

  #settle(id: number, result: unknown, error: Error | undefined): void {
    const call = this.#calls.get(id);
    this.#calls.delete(id);
    if (error) call?.reject(error);
    else call?.resolve(result);
  }
}

const processEnded = (): Error => new TagwireError('connection_lost', 'the other process of the cluster has ended');
