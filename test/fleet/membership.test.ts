import { localFleet } from 'tagwire/cluster';
import { expect, test } from 'vitest';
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
