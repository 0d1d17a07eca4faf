// npx tsx examples/tracing/main.ts
import { ConsoleSpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { createServer, StatusError } from 'tagwire';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { createTracing } from './tracing.js';

// In production, give it a BatchSpanProcessor with your collector's exporter, and a sampler.
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(new ConsoleSpanExporter())] });
provider.register();
const tracer = provider.getTracer('sightings');
const tracing = createTracing(tracer);

const server = createServer({ onFailure: tracing.onFailure });
server.use(tracing.middleware);
server.handle(ZombieSighting, async ({ name, latitude }, connection) => {
  connection.claim(name);
  if (Math.abs(latitude) > 90) throw new StatusError('invalid_argument', 'that is not on Earth');
  tracer.startSpan('store').end();
});

const client = await connect({ port: (await server.listen({ port: 0 })).port });
client.send(ZombieSighting, { name: 'Ada', longitude: -0.1, latitude: 51.5 });
client.send(ZombieSighting, { name: 'Ada', longitude: -0.1, latitude: 515 });
await client.flush();

await client.close();
await server.shutdown();
await provider.shutdown();
