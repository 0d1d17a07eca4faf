import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { StatusError } from 'tagwire';
import { expect, test } from 'vitest';
import { createTracing } from '../../examples/tracing/tracing.js';
import { Login, Metric, Note, Oops, Ping, Reading } from '../support/messages.js';
import { frame, numbered, rawFrame, serve, until } from '../support/sockets.js';
import { runExample } from './run-example.js';

test('each message and batch has one span, with its type, key and outcome', async () => {
  const exporter = new InMemorySpanExporter();
  const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  provider.register();
  const tracer = provider.getTracer('test');
  const tracing = createTracing(tracer);
  const { server, socket } = await serve({ onFailure: tracing.onFailure, guard: (type) => type !== Metric });
  server.use(tracing.middleware);
  server.handle(Login, ({ user }, connection) => void connection.claim(user));
  server.handle(Ping, async ({ n }) => {
    await null;
    tracer.startSpan('query').end();
    return { n };
  });
  server.handle(Oops, ({ code }) => {
    throw new StatusError(code);
  });
  server.handle(Metric, () => {});
  const aborted = (_message, _connection, { signal }) => new Promise((done) => signal.addEventListener('abort', done));
  server.handle(Note, aborted, { timeoutMs: 5 });
  const store = tracing.batch(Reading, (items) => items[1].fail(new StatusError('stale')));
  server.handleBatch(Reading, store, { maxSize: 3, maxWaitMs: Infinity });

  const peer = await socket();
  const singles = [frame(Login, { user: 'truck-7' }), frame(Ping, { n: 4 }), frame(Oops, { code: 'denied' })];
  peer.write(Buffer.concat([...singles, frame(Metric), rawFrame(99), frame(Note), numbered(Reading, 3)]));
  await until(() => server.stats().received === 9 && server.stats().pending === 0 && peer.received().length > 0);
  await provider.forceFlush();
  const [query, ...spans] = exporter
    .getFinishedSpans()
    .toSorted((a, b) => +(b.name === 'query') - +(a.name === 'query'));
  const summary = spans.map(({ attributes }) =>
    ['type', 'key', 'outcome'].map((name) => attributes[`tagwire.${name}`]),
  );
  expect(summary).toEqual([
    ['test.Login', 'truck-7', 'handled'],
    ['test.Ping', 'truck-7', 'handled'],
    ['test.Oops', 'truck-7', 'denied'],
    ['test.Metric', 'truck-7', 'refused'],
    ['unknown', 'truck-7', 'unknown_type'],
    ['test.Note', 'truck-7', 'timeout'],
    ['test.Reading', ['truck-7'], 'handled'],
    ['test.Reading', 'truck-7', 'stale'],
  ]);
  expect(spans[6].attributes['messaging.batch.message_count']).toBe(3);
  expect(query.parentSpanContext.spanId).toBe(spans[1].spanContext().spanId);
});

test('the example prints its spans', async () => {
  const program = runExample('tracing', []);
  expect(await program.exited).toBe(0);
  expect(program.stdout.match(/(?<='tagwire.outcome': ')\w+/g)).toEqual(['handled', 'invalid_argument']);
});
