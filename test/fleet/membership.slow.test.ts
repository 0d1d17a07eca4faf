import { fileURLToPath } from 'node:url';
import { fleetOf } from 'tagwire/cluster';
import { expect, test } from 'vitest';
import { launch } from '../cluster/support.js';
import { setUp } from '../nats/support.js';
import { serve } from '../support/sockets.js';

test('a server alone has one fleet, however often it is asked for', async () => {
  const [{ server }, other] = [await serve(), await serve()];
  expect(fleetOf(server)).toBe(fleetOf(server));
  expect(fleetOf(server)).not.toBe(fleetOf(other.server));
});

test("a gateway is its server's fleet", async (context) => {
  const { server, gateway } = await (await setUp(context)).gateway();
  expect(fleetOf(server)).toBe(gateway);
});

test("in a cluster's worker it is the cluster, even before the server has been returned", async () => {
  const program = launch([fileURLToPath(new URL('cluster.mjs', import.meta.url))]);
  expect([await program.exited, program.text]).toEqual([0, { stdout: 'true\n', stderr: '' }]);
});
