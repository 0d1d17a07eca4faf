// V8 hashes a Map's integer keys with no secret seed, so a peer can pick keys that all share a bucket, and filling
// the Map then takes quadratic time. For a large map, this repeats V8's hash and counts the keys in each bucket.
// Should V8 change its hash, nothing is refused wrongly: honest keys spread evenly under this one too.
import { fail } from './fault.js';

/** A smaller map is quick to fill whatever its keys are. */
export const LARGE_MAP = 128;
/** A bucket holds two keys on average. Chance puts this many in one less than once in 10^26 tries. */
const FULLEST_BUCKET = 32;

const tallies = new WeakMap<object, { size: number; buckets: Uint8Array }>();
const bits = new DataView(new ArrayBuffer(8));

function hash32(key: number): number {
  let hash = ~key + (key << 15);
  hash ^= hash >>> 12;
  hash = Math.imul(hash, 5);
  hash = Math.imul(hash ^ (hash >>> 4), 2057);
  return hash ^ (hash >>> 16);
}

function hash64(key: bigint): number {
  let hash = BigInt.asUintN(64, ~key + (key << 18n));
  hash = BigInt.asUintN(64, (hash ^ (hash >> 31n)) * 21n);
  hash = BigInt.asUintN(64, (hash ^ (hash >> 11n)) * 65n);
  bits.setBigUint64(0, hash ^ (hash >> 22n));
  return bits.getInt32(4);
}

export function hashOf(key: number | bigint): number {
  if (typeof key === 'bigint') return hash64(key < 0n ? -key : key);
  if ((key | 0) === key) return hash32(key);
  bits.setFloat64(0, key);
  return hash64(bits.getBigUint64(0));
}

function count(buckets: Uint8Array, key: number | bigint): void {
  if (++buckets[hashOf(key) & (buckets.length - 1)] > FULLEST_BUCKET) fail("the map's keys were chosen to collide");
}

/** Call it after each `map.set(key, …)` on a large map. */
export function checkSpread(map: Map<number | bigint, unknown>, key: number | bigint): void {
  const tally = tallies.get(map);
  if (tally === undefined || map.size > 2 * tally.buckets.length) {
    const buckets = new Uint8Array(2 ** Math.ceil(Math.log2(map.size / 2)));
    for (const each of map.keys()) count(buckets, each);
    tallies.set(map, { size: map.size, buckets });
  } else if (map.size > tally.size) {
    tally.size = map.size;
    count(tally.buckets, key);
  }
}
