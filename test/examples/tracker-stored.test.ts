// sightings-1.jsonl is as the first release's tracker wrote it. Never rewrite it.
import { copyFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { dataFile, namesOf, recordsIn, sighting, startTracker } from './tracker-support.js';

test('a stored data file is served whole, and is added to', async () => {
  const stored = new URL('../cases/sightings-1.jsonl', import.meta.url);
  const data = dataFile();
  copyFileSync(stored, data);
  const { store, report } = await startTracker(data);
  expect(store.latest().reverse()).toEqual(recordsIn(stored));
  await report([sighting('new')]);
  expect([store.total, store.fast, namesOf(recordsIn(data))]).toEqual([3, 1, ['Ada', 'Zoë "Z"', 'new']]);
});
