// An OpenTelemetry span for each message and each batch, with its type, its sender's key and its outcome.
import { context, type Span, SpanKind, SpanStatusCode, type Tracer, trace } from '@opentelemetry/api';
import { type BatchItem, type Connection, type Failure, type MessageType, type Middleware, StatusError } from 'tagwire';

type BatchHandler<Message> = (batch: BatchItem<Message, Connection>[], context: { signal: AbortSignal }) => unknown;

function markFailed(span: Span, error: unknown, code = error instanceof StatusError ? error.code : 'internal'): void {
  span.setAttributes({ 'tagwire.outcome': code, 'error.type': code });
  span.setStatus({ code: SpanStatusCode.ERROR, message: error instanceof Error ? error.message : String(error) });
}

export function createTracing(tracer: Tracer) {
  /** The decoded messages that have a span, so that `onFailure` does not give them a second. */
  const traced = new WeakSet<object>();

  function start(typeName: string): Span {
    const attributes = { 'messaging.system': 'tagwire', 'tagwire.type': typeName, 'tagwire.outcome': 'handled' };
    return tracer.startSpan(`process ${typeName}`, { kind: SpanKind.CONSUMER, attributes });
  }

  /** Runs a handler inside its span, so that the spans of what it calls are children. A synchronous one stays so. */
  function run(span: Span, signal: AbortSignal, handler: () => unknown, keysOf: () => string | string[] | undefined) {
    // The key is read last, since a login claims it.
    const end = (): void => {
      // A handler that outlives its timeoutMs has failed, whatever it returns.
      if (signal.aborted) markFailed(span, signal.reason, signal.reason?.code);
      span.setAttributes({ 'tagwire.key': keysOf() }).end();
    };
    const fail = (error: unknown): never => {
      markFailed(span, error);
      throw error;
    };
    let result: unknown;
    try {
      result = context.with(trace.setSpan(context.active(), span), handler);
      return result instanceof Promise ? result.catch(fail).finally(end) : result;
    } catch (error) {
      return fail(error);
    } finally {
      if (!(result instanceof Promise)) end();
    }
  }

  /** For `server.use`. */
  const middleware: Middleware<Connection> = (next, type) => (message, connection, handling) => {
    traced.add(message);
    const handler = (): unknown => next(message, connection, handling);
    return run(start(type.typeName), handling.signal, handler, () => connection.key);
  };

  /** Goes around a batch handler, which middleware does not see. */
  function batch<Message extends object>(type: MessageType<Message, never>, handler: BatchHandler<Message>) {
    const wrapped: BatchHandler<Message> = (items, handling) => {
      const span = start(type.typeName).setAttribute('messaging.batch.message_count', items.length);
      const keys = new Set(items.flatMap(({ connection }) => connection.key ?? []));
      const call = (): unknown => handler(items, handling);
      return run(span, handling.signal, call, () => [...keys]);
    };
    return wrapped;
  }

  /** For `createServer`: a span for each failed message that has none, since it reached no handler or was in a batch. */
  function onFailure({ type, code, error, message, connection }: Failure<Connection>): void {
    if (traced.has(message)) return;
    const span = start(type?.typeName ?? 'unknown').setAttributes({ 'tagwire.key': connection.key });
    markFailed(span, error, code);
    span.end();
  }

  return { middleware, batch, onFailure };
}
