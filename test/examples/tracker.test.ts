import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { get } from 'node:http';
import { connect } from 'node:net';
import { PassThrough } from 'node:stream';
import { ZombieSighting, ZombieType } from 'tagwire/zombie';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Alert, FindNearby, Subscribe } from '../../examples/tracker/gen/index.js';
import { createPrinter } from '../../examples/tracker/print.js';
import { Store } from '../../examples/tracker/store.js';
import { gate, range, until } from '../support/sockets.js';
import { dataFile, namesOf, recordsIn, sighting, startTracker } from './tracker-support.js';

function fakeIntervals() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => vi.useRealTimers());
}

describe('a sighting', () => {
  test('is neither confirmed, shown nor alerted until its batch has been synced', async () => {
    const { data, server, report, recent, dial } = await startTracker();
    const subscriber = await dial();
    const alerts = subscriber.channel(Alert);
    await subscriber.request(Subscribe, {});
    const handle = await open(data);
    await handle.close();
    const synced = gate();
    const sync = vi.spyOn(Object.getPrototypeOf(handle), 'datasync').mockReturnValue(synced);
    onTestFinished(() => sync.mockRestore());

    const confirmed = vi.fn();
    const done = report(range(50).map((n) => sighting(`z${n}`, { zombieType: ZombieType.FAST }))).then(confirmed);
    await until(() => sync.mock.calls.length > 0 && server.stats().received === 51);
    await subscriber.flush();
    expect([(await recent()).total, alerts.tryReceive(), confirmed.mock.calls]).toEqual([0, undefined, []]);
    synced.open();
    await done;
    expect(confirmed).toHaveBeenCalledWith({ handled: 50, failed: 0, failures: [] });
    // The first batch, and one for whatever came while that was being synced.
    expect(sync.mock.calls.length).toBeLessThanOrEqual(2);
    expect(recordsIn(data)).toHaveLength(50);
  });

  test('that is not on Earth fails alone, and its sender is told why', async () => {
    const { data, report } = await startTracker();
    const { failures } = await report([
      sighting('pole', { latitude: 90, longitude: -180 }),
      sighting('swapped', { latitude: 151.2, longitude: -33.9 }),
      sighting('east', { longitude: 180.01 }),
      sighting('nowhere', { latitude: NaN }),
      sighting('far', { longitude: -Infinity }),
      sighting('last'),
    ]);
    expect(failures.map(({ position, code }) => [position, code])).toEqual(
      [1, 2, 3, 4].map((n) => [n, 'not_on_earth']),
    );
    expect(failures[0].message).toContain('latitude 151.2, longitude -33.9 is not on Earth');
    expect(namesOf(recordsIn(data))).toEqual(['pole', 'last']);
  });

  test('with a long text is kept whole in the file, and short in memory', async () => {
    const { data, report, recent } = await startTracker();
    const description = 'é\n\u2028'.repeat(400_000);
    await report([sighting('wordy', { description })]);
    expect(recordsIn(data)[0].description === description).toBe(true);
    expect((await recent()).sightings[0].description).toBe(`${description.slice(0, 300)}…`);
    expect((await startTracker(data)).store.total).toBe(1);
  });

  test('that is FAST reaches every subscriber once, and nobody else', async () => {
    const { report, dial, server } = await startTracker();
    const [first, second, leaver, bystander] = await Promise.all(range(4).map(dial));
    const alerts = [first, second, bystander].map((client) => client.channel(Alert));
    for (const client of [first, first, second, leaver]) await client.request(Subscribe, {});
    await leaver.close();
    await until(() => server.group('subscribers').size === 2);
    const fast = (name, more) => sighting(name, { zombieType: ZombieType.FAST, ...more });
    await report([fast('a'), sighting('slow'), fast('off the map', { latitude: 99 }), fast('b')]);
    await Promise.all([first, second, bystander].map((client) => client.close()));
    const batches = await Promise.all(alerts.map((channel) => channel.receiveMany(10)));
    const seen = batches.map((batch) => batch.map(({ message }) => ({ ...message.sighting })));
    expect(seen).toEqual([[fast('a'), fast('b')], [fast('a'), fast('b')], []]);
  });

  test('is printed to a terminal a hundred a second, with a count of the rest', async () => {
    fakeIntervals();
    const terminal = Object.assign(new PassThrough({ encoding: 'utf8' }), { isTTY: true });
    const print = createPrinter(terminal);
    for (const _ of range(3)) await print(range(70).map(() => sighting('z')));
    vi.advanceTimersByTime(1000);
    await print([sighting('next')]);
    const line = (name) => `SLOW ${name} at 48.86, 2.35\n`;
    expect(terminal.read()).toBe(`${line('z').repeat(100)}… and 110 more\n${line('next')}`);
  });
});

describe('a query', () => {
  test('finds what was sent just before it, nearest first and within the radius', async () => {
    const { client } = await startTracker();
    const london = sighting('London', { latitude: 51.5074, longitude: -0.1278, description: 'Damp', zombieType: 1 });
    for (const each of [london, sighting('Paris'), sighting('Rome', { latitude: 41.9, longitude: 12.5 })]) {
      client.send(ZombieSighting, each);
    }
    const query = { latitude: 48.8566, longitude: 2.3522, radiusKm: 400 };
    const { matches } = await client.request(FindNearby, query);
    expect(matches.map((match) => [match.sighting.name, Math.round(match.distanceKm)])).toEqual([
      ['Paris', 0],
      ['London', 344],
    ]);
    expect({ ...matches[1].sighting }).toEqual(london);
    expect(await client.request(FindNearby, { ...query, limit: 1 })).toMatchObject({ total: 2, matches: [matches[0]] });
  });

  test('reaches across the date line and the pole', async () => {
    const { client, report } = await startTracker();
    await report([
      sighting('west', { latitude: 0, longitude: -179.5 }),
      sighting('over', { latitude: 89.5, longitude: 180 }),
    ]);
    for (const point of [
      { latitude: 0, longitude: 179.5 },
      { latitude: 89.5, longitude: 0 },
    ]) {
      const { matches } = await client.request(FindNearby, { ...point, radiusKm: 200 });
      expect(matches.map(({ distanceKm }) => distanceKm.toFixed(1))).toEqual(['111.2']);
    }
  });

  test('searches the latest 100,000 sightings, and returns a thousand at most', async () => {
    const { client, report, recent } = await startTracker();
    await report(range(100_005).map((n) => sighting(`z${n}`)));
    const { total, matches } = await client.request(FindNearby, { radiusKm: Infinity, limit: 5000 });
    expect([total, matches.length]).toEqual([100_000, 1000]);
    const latest = await recent('?limit=7');
    expect([latest.total, namesOf(latest.sightings)]).toEqual([100_005, range(7).map((n) => `z${100_004 - n}`)]);
  });

  test('with no radius, or from off the Earth, is refused', async () => {
    const { client } = await startTracker();
    await expect(client.request(FindNearby, {})).rejects.toMatchObject({ code: 'bad_radius' });
    await expect(client.request(FindNearby, { latitude: 91, radiusKm: 1 })).rejects.toMatchObject({
      code: 'not_on_earth',
    });
  });
});

describe('the data file', () => {
  const line = (name) => JSON.stringify({ time: '2026-01-01T00:00:00.000Z', ...sighting(name), zombieType: 'SLOW' });

  async function namesAfterAdding(contents) {
    const data = dataFile();
    writeFileSync(data, contents);
    const store = await Store.open(data);
    await store.add([sighting('new')]);
    await store.close();
    const reopened = await Store.open(data);
    await reopened.close();
    return namesOf(reopened.latest()).reverse();
  }

  test('may be torn at any byte of its last line, or end in zeros', async () => {
    const warn = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const last = Buffer.from(line('Zoë 🧟'));
    const tails = [...range(last.length - 1).map((cut) => last.subarray(0, cut + 1)), Buffer.alloc(4096)];
    for (const tail of tails) {
      expect(await namesAfterAdding(Buffer.concat([Buffer.from(`${line('é')}\n`), tail]))).toEqual(['é', 'new']);
    }
    expect(warn).toHaveBeenCalledTimes(tails.length);
  });

  test('may have a BOM, CRLF, blank lines and no last newline', async () => {
    expect(await namesAfterAdding(`\ufeff${line('a')}\r\n\r\n${line('b')}`)).toEqual(['a', 'b', 'new']);
  });

  test('takes one tracker: a second fails its sightings, and destroys none of the first', async () => {
    const first = await startTracker();
    const second = await startTracker(first.data);
    await first.report([sighting('a')]);
    await expect(second.store.add([sighting('b')])).rejects.toThrow('another program has changed the data file');
    await first.report([sighting('c')]);
    expect(namesOf(recordsIn(first.data))).toEqual(['a', 'c']);
  });

  test.each([
    ['damage before its end', `${line('a')}\n{"time":\n${line('b')}\n`, 'line 2 is not one JSON record'],
    ['CR for line ends', `${line('a')}\r${line('b')}\r`, 'line 1 is not one JSON record in UTF-8, ended by LF'],
    ['other records', '{"name":"a"}', 'line 1 is not a sighting'],
    ['other text', 'a shopping list', 'line 1 is not one JSON record'],
  ])('with %s is refused by line, and left as it is', async (_, contents, why) => {
    const data = dataFile();
    writeFileSync(data, contents);
    await expect(Store.open(data)).rejects.toThrow(why);
    expect(readFileSync(data, 'utf8')).toBe(contents);
  });
});

describe('the web server', () => {
  test('searches by every word, as plain text, between two numbers, and counts past its limit', async () => {
    const { url, report } = await startTracker();
    const zoe = sighting('Zoë', { description: 'By the river (north?)', zombieType: ZombieType.FAST });
    await report([zoe, sighting('ZOE'), sighting('河のゾンビ'), sighting('River')]);
    const search = async (query) => (await fetch(`${url}search?${query}`)).json();
    const numbers = async (query) => (await search(query)).sightings.map(({ number }) => number);
    const queries = [
      'q=zoe',
      'q=river+zoë',
      'q=(north?',
      'q=.*',
      'q=ゾンビ',
      'q=undefined',
      'after=1&until=3',
      'after=9',
    ];
    expect(await Promise.all(queries.map(numbers))).toEqual([[2, 1], [1], [1], [], [3], [], [3, 2], []]);
    expect(await search('q=zoe&limit=1')).toMatchObject({ found: { all: 2, fast: 1 }, sightings: [{ name: 'ZOE' }] });
    for (const query of ['after=-1', 'until=x', 'limit=10001', `q=${'x'.repeat(301)}`]) {
      expect((await fetch(`${url}search?${query}`)).status).toBe(400);
    }
    await report(range(99_997).map(() => sighting('other')));
    expect(await search('q=zoe')).toMatchObject({ oldest: 2, sightings: [{ name: 'ZOE', number: 2 }] });
  });

  test('refuses a bad limit, an unknown path, a POST and a foreign Host', async () => {
    const { url } = await startTracker();
    const statusOf = async (path, options = {}) =>
      (await once(get(url, { path, ...options }), 'response'))[0].resume().statusCode;
    for (const limit of ['-1', 'ten', '', '10001']) expect(await statusOf(`/sightings?limit=${limit}`)).toBe(400);
    expect(await statusOf('/../main.ts')).toBe(404);
    expect(await statusOf('/sightings', { method: 'POST' })).toBe(405);
    expect(await statusOf('/sightings', { headers: { host: 'other.example' } })).toBe(403);
    expect(await statusOf('/sightings', { headers: { host: '[::1]:80' } })).toBe(200);
  });

  test('queues nothing for a browser that has stopped reading, confirms meanwhile, and catches it up later', async () => {
    fakeIntervals();
    const { web, report } = await startTracker();
    const started = gate();
    subscribe('http.server.request.start', started.open);
    onTestFinished(() => unsubscribe('http.server.request.start', started.open));
    const browser = connect(web.port, '127.0.0.1').setEncoding('utf8').pause();
    onTestFinished(() => browser.destroy());
    browser.write('GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n');
    const { response } = await started;

    // An update is about 70 kB, so the kernel's buffers fill long before the last round.
    const wordy = range(100).map(() => sighting('n'.repeat(300), { description: 'd'.repeat(300) }));
    let stalledRounds = 0;
    let rounds = 0;
    for (; stalledRounds < 50 && rounds < 1000; rounds++) {
      expect((await report(wordy)).handled).toBe((rounds + 1) * 100);
      if (response.writableNeedDrain) stalledRounds++;
      vi.advanceTimersByTime(250);
      expect(response.writableLength).toBeLessThan(150_000);
    }
    expect(stalledRounds).toBe(50);

    let text = '';
    browser.resume().on('data', (chunk) => {
      text += chunk;
    });
    await once(response, 'drain');
    vi.advanceTimersByTime(250);
    await until(() => text.includes(`"total":${rounds * 100},`));
  });
});
