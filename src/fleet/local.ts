import { ignore } from '../errors.js';
import { Server } from '../server/server.js';
import type { Carrier } from './carrier.js';
import { ServerFleet } from './fleet.js';
import { Messenger } from './messenger.js';
import type { Fleet } from './types.js';

const fleets = new WeakMap<Server, Fleet>();

/** A fleet of one process, so that handlers that were written for a cluster or for gateways also run without either. */
export function localFleet(server: Server): Fleet {
  const core = Server.coreOf(server);
  let onAnswer: Parameters<Carrier['onAnswer']>[0] = ignore;
  let revision = 0;
  const carrier: Carrier = {
    id: 'local',
    name: 'this process',
    log: core.log,
    isOnline: true,
    routesByKey: false,
    publish: (_topic, _packet, token) => void (token !== undefined && onAnswer(token, undefined)),
    answer: ignore,
    onAnswer(take) {
      onAnswer = take;
    },
    subscribe: () => ignore,
    flush: async () => {},
    peers: async () => new Set(),
    record: async () => ++revision,
    watchClaims: ignore,
  };
  const fleet = fleets.get(server) ?? new ServerFleet(new Messenger(carrier), core);
  fleets.set(server, fleet);
  return fleet;
}
