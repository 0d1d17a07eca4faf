import { fileURLToPath } from 'node:url';
import { localFleet } from 'tagwire/cluster';
import { expect, test } from 'vitest';
import { launch } from '../cluster/support.js';
import { setUp } from '../nats/support.js';
import { serve } from '../support/sockets.js';

test('a server alone has one fleet, however often it is asked for', async () => {
  const [{ server }, other] = [await serve(), await serve()];
  expect(localFleet(server)).toBe(localFleet(server));
  expect(localFleet(server)).not.toBe(localFleet(other.server));
});

test("a gateway is its server's fleet", async (context) => {
  const { server, gateway } = await (await setUp(context)).gateway();
  expect(localFleet(server)).toBe(gateway);
});

test("in a cluster's worker it is the cluster, even before the server has been returned", async () => {
  const program = launch([fileURLToPath(new URL('cluster.mjs', import.meta.url))]);
  expect([await program.exited, program.text]).toEqual([0, { stdout: 'true\n', stderr: '' }]);
});
