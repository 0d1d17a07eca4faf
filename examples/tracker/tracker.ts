import { createServer, type Server, StatusError } from 'tagwire';
import { ZombieSighting, ZombieType } from 'tagwire/zombie';
import { distanceKm, isOnEarth, type Point } from './earth.js';
import { Alert, FindNearby, Subscribe } from './gen/index.js';
import type { Store } from './store.js';

function notOnEarth({ latitude, longitude }: Point): StatusError {
  const rule = 'latitude runs from -90 to 90, and longitude from -180 to 180';
  return new StatusError('not_on_earth', `latitude ${latitude}, longitude ${longitude} is not on Earth: ${rule}`);
}

/** The tracker's side of the wire: it takes sightings, answers queries and pushes alerts. */
export function createTracker(store: Store, print: (sightings: ZombieSighting[]) => unknown): Server {
  const server = createServer();
  const subscribers = server.group('subscribers');

  // A batch is confirmed when its handler resolves, so one sync of the disk covers thousands of sightings.
  server.handleBatch(
    ZombieSighting,
    async (batch) => {
      const sightings: ZombieSighting[] = [];
      for (const item of batch) {
        if (isOnEarth(item.message)) sightings.push(item.message);
        else item.fail(notOnEarth(item.message));
      }
      await store.add(sightings);
      for (const sighting of sightings) {
        if (sighting.zombieType === ZombieType.FAST) subscribers.broadcast(Alert, { sighting });
      }
      await print(sightings);
    },
    { maxSize: 5000 },
  );

  // FindNearby declares its reply, so what the handler returns is sent as a Nearby.
  server.handle(FindNearby, (query) => {
    if (!isOnEarth(query)) throw notOnEarth(query);
    if (!(query.radiusKm > 0)) throw new StatusError('bad_radius', `radiusKm must be above 0, not ${query.radiusKm}`);
    const found = store
      .latest()
      .map((entry) => ({ entry, km: distanceKm(query, entry) }))
      .filter(({ km }) => km <= query.radiusKm)
      .sort((a, b) => a.km - b.km);
    const matches = found.slice(0, Math.min(query.limit || 100, 1000)).map(({ entry, km }) => {
      const { time, zombieType, ...rest } = entry;
      return { sighting: { ...rest, zombieType: ZombieType[zombieType] }, distanceKm: km, time };
    });
    return { matches, total: found.length };
  });

  // A connection leaves its groups when it closes.
  server.handle(Subscribe, (_, connection) => subscribers.add(connection));

  return server;
}
