import { Channel } from 'tagwire/channel';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { expect, test } from 'vitest';
import { runPipeline } from '../../examples/pipeline/pipeline.js';
import { gate, range, serve, until } from '../support/sockets.js';
import { runExample } from './run-example.js';

const at = (name, latitude = 0, longitude = 0) => ({ name, latitude, longitude });

async function start(options = {}) {
  const { server, client } = await serve();
  const [ticks, reports] = [new Channel(), []];
  const publish = (report) => reports.push(Object.fromEntries(report));
  const finished = runPipeline(server, { workers: 4, ticks, locate: async ({ name }) => name, publish, ...options });
  return { server, client: await client(), ticks, reports, finished };
}

test('each tick reports what came since the last, and shutdown reports the rest, even with the ticks closed', async () => {
  const { server, client, ticks, reports, finished } = await start();
  for (const name of ['north', 'south', 'north']) client.send(ZombieSighting, at(name));
  await client.flush();
  await ticks.send();
  ticks.close();
  client.send(ZombieSighting, at('east'));
  await client.close();
  await server.shutdown();
  await finished;
  expect(reports).toEqual([{ north: 2, south: 1 }, { east: 1 }]);
});

test('a stuck stage holds the senders back, with every worker busy, and nothing is lost', async () => {
  const held = gate();
  let calls = 0;
  const locate = () => {
    calls++;
    return held;
  };
  const { server, client, reports, finished } = await start({ locate });
  for (const _ of range(5000)) client.send(ZombieSighting, at('a'));
  await until(() => server.stats().types[ZombieSighting.typeName].queued === 64 && calls >= 4);
  expect([calls, server.stats().handled]).toEqual([4, 4]);
  held.open('downtown');
  await client.flush();
  await server.shutdown();
  await finished;
  expect(reports).toEqual([{ downtown: 5000 }]);
});

test('a stage that throws ends the whole pipeline with its error', async () => {
  const { client, finished } = await start({ locate: () => Promise.reject(new Error('the geocoder is down')) });
  client.send(ZombieSighting, at('a'));
  await expect(finished).rejects.toThrow('the geocoder is down');
});

test('the program counts every sighting by district, and exits 0 on SIGTERM', async () => {
  const program = runExample('pipeline', ['--port', '0']);
  const [, port] = await program.said(/listening on port (\d+)/);
  const client = await connect({ port: Number(port) });
  for (const n of range(100)) client.send(ZombieSighting, n < 70 ? at('a', 51.5, -0.1) : at('b', -33.9, 151.2));
  await client.flush();
  await client.close();
  expect(await program.stop('SIGTERM')).toBe(0);
  const totals = {};
  for (const line of program.stdout.trim().split('\n')) {
    for (const [district, count] of Object.entries(JSON.parse(line)))
      totals[district] = (totals[district] ?? 0) + count;
  }
  expect(totals).toEqual({ '50,-10': 70, '-40,150': 30 });
});
