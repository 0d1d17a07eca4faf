import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'tagwire/client';
import { ZombieSighting, ZombieType } from 'tagwire/zombie';

/** Latitude and longitude, in the order that the outbreak reaches them. */
// biome-ignore format: a table
const CITIES = [
  [40.4, -80], [48.9, 2.4], [28.6, 77.2], [-23.6, -46.6], [9.1, 7.5], [34.3, 108.9], [19.4, -99.1], [55.8, 37.6],
  [-26.2, 28], [39.7, -105], [30, 31.2], [-35.3, 149.1], [4.7, -74.1], [13.8, 100.5], [-1.3, 36.8], [35.7, 139.7],
  [40.4, -3.7], [35.7, 51.4], [-32.9, -68.8], [51, -114.1], [55, 82.9], [-6.9, 107.6], [13, 77.6], [-4.3, 15.3],
];
const NAMES = ['Shambler', 'Lurcher', 'Groaner', 'Biter', 'Crawler', 'Drifter', 'Howler', 'Stalker'];
const NOTES = [
  'Missing a shoe, and the foot',
  'Still queueing at the post office',
  'Stuck in a revolving door',
  'Following the ice cream van',
  'Asked the way to the library',
  'Wearing a conference lanyard',
  'Last seen behind the bus station',
  'Chewing on a network cable',
  'Ignoring the traffic lights',
  undefined,
];

const pick = <T>(items: T[]): T => items[Math.floor(Math.random() * items.length)];

/** A new city falls every two seconds, and the zombies wander further from each as time passes. */
function invent(seconds: number) {
  const city = Math.floor(Math.random() * Math.min(CITIES.length, 6 + seconds / 2));
  const reach = Math.min(2 + (seconds + 12 - city * 2) / 5, 8) * Math.sqrt(-Math.log(1 - Math.random() * 0.99)) * 0.6;
  const bearing = Math.random() * 2 * Math.PI;
  return {
    name: `${pick(NAMES)} ${Math.ceil(Math.random() * 999)}`,
    latitude: Math.round((CITIES[city][0] + reach * Math.sin(bearing)) * 1e4) / 1e4,
    longitude: Math.round((CITIES[city][1] + reach * Math.cos(bearing) * 1.3) * 1e4) / 1e4,
    description: pick(NOTES),
    zombieType: Math.random() < 0.15 ? ZombieType.FAST : ZombieType.SLOW,
  };
}

/** Sends made-up sightings, as any other sender would, until the signal aborts. */
export async function simulateOutbreak(client: Client, perSecond: number, signal: AbortSignal): Promise<void> {
  const start = performance.now();
  let sent = 0;
  while (!signal.aborted) {
    const seconds = (performance.now() - start) / 1000;
    // It catches up by a second at most, after a pause or at a rate that the tracker cannot take.
    sent = Math.max(sent, (seconds - 1) * perSecond);
    for (; sent < seconds * perSecond && !signal.aborted; sent++) {
      if (!client.send(ZombieSighting, invent(seconds))) await client.drained();
    }
    await sleep(20);
  }
  await client.close();
}
