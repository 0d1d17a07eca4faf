import { StatusError } from 'tagwire';
import { expect, test } from 'vitest';
import { openPage, overflows, PHONE } from '../support/browser.js';
import { Login, Note, Oops, Ping, Reading } from '../support/messages.js';
import { frame, gate, numbered, until } from '../support/sockets.js';
import { spin, watched } from './support.js';

const shows = (page, selector, hasText) => page.locator(`${selector}:visible`, { hasText }).first().waitFor();
const MARKUP = `<img src=x onerror=alert(1)>&#?${'w'.repeat(80)}`;

async function fleet(options, names) {
  const served = await watched(options);
  const { server } = served;
  server.handle(Login, ({ user }, connection) => void connection.claim(user));
  server.handle(Note, () => {});
  server.handle(Oops, ({ code }) => Promise.reject(new StatusError(code, 'it went wrong')));
  server.handle(Reading, () => gate(), { concurrency: 1, capacity: 1 });
  const peers = {};
  for (const user of names) {
    peers[user] = await served.socket();
    peers[user].write(frame(Login, { user }));
    await until(() => server.find(user));
  }
  return { ...served, peers };
}

test('by keyboard alone, an operator finds a device, watches it and closes it', async (context) => {
  const { url, peers, server, closes } = await fleet({ manage: true, token: 'secret' }, ['truck-7', 'van-1', 'van-2']);
  const { page } = await openPage(context, url, { colorScheme: 'dark' });
  const { keyboard } = page;
  const tabTo = async (text) => {
    while (!(await page.evaluate((wanted) => document.activeElement.textContent === wanted, text)))
      await keyboard.press('Tab');
    await keyboard.press('Enter');
  };
  await shows(page, '#unlock', 'token');
  await keyboard.type('secret\n');
  await shows(page, '#status', 'Live');
  await tabTo('Connections');
  await shows(page, '#found', '3 connections');
  await keyboard.type('TRUCK');
  await shows(page, '#found', '1 connection');
  await tabTo('truck-7');
  await shows(page, '#one-state', 'Open');
  await tabTo('Watch messages');
  await shows(page, '#tail-note', 'live');
  peers['truck-7'].write(frame(Note, { text: 'hello' }));
  await shows(page, '#tail li', '{"text":"hello"}');
  await tabTo('Close connection');
  await keyboard.press('Escape');
  expect(server.find('truck-7').closed).toBe(false);
  await keyboard.press('Enter');
  await tabTo('Close it');
  await shows(page, '#one-state', 'Closed');
  expect(closes).toEqual(['operator']);
  await page.goBack();
  await shows(page, '#list .empty', 'No open connection matches');
  expect(await page.getByRole('searchbox').inputValue()).toBe('TRUCK');
});

test('on a phone, a failure leads to its device, whose key, groups and messages stay text', async (context) => {
  const { url, peers, server } = await fleet({ manage: true }, [MARKUP, 'van-1']);
  server.group(MARKUP).add(server.find(MARKUP));
  peers[MARKUP].write(frame(Oops, { code: 'denied' }));
  const { page, problems } = await openPage(context, url, PHONE);
  await page.locator('#failures a', { hasText: MARKUP }).tap();
  for (const where of ['#one-name', '#one-groups .tag']) await shows(page, where, MARKUP);
  await shows(page, '#one-failures li', 'it went wrong');
  await page.getByText('Watch messages').tap();
  await shows(page, '#tail-note', 'live');
  peers[MARKUP].write(frame(Note, { text: MARKUP }));
  await shows(page, '#tail li p', MARKUP);
  expect(await overflows(page)).toBe(false);
  await page.getByText('Close connection').tap();
  await shows(page, 'dialog', MARKUP);
  await page.getByText('Keep it').tap();
  await page.getByRole('link', { name: 'Connections' }).tap();
  await page.getByLabel('Sort by').selectOption('failures');
  await shows(page, '#list tbody tr:first-child', MARKUP);
  expect([await overflows(page), await page.locator('main img, dialog img').count(), problems]).toEqual([false, 0, []]);
});

test('a clogged type and a slow handler lead to their connections, and without manage there are no controls', async (context) => {
  const { url, peers, server } = await fleet({}, ['stuck', 'behind', 'fine']);
  peers.stuck.write(numbered(Reading, 1));
  await until(() => server.stats().pending === 1);
  peers.behind.write(numbered(Reading, 5));
  const { page, problems } = await openPage(context, url);
  await page.locator('#types a', { hasText: 'Full' }).click();
  await shows(page, '#found', '2 connections');
  expect(await page.locator('#list tbody th').allTextContents()).toEqual(['behind', 'stuck']);
  await page.getByRole('link', { name: 'behind' }).click();
  await shows(page, '#one-why', 'Paused');
  await page.getByText('Overview').click();
  await page.locator('#tasks a', { hasText: 'stuck' }).click();
  await shows(page, '#one-tasks li', /\d s.*test.Reading/);
  await shows(page, '.unmanaged', '--admin-manage');
  expect([await page.locator('main button:visible').count(), problems]).toEqual([0, []]);
});

test('the overview has exact totals, open streams, a block of the event loop and a stuck loop', async (context) => {
  const { url, server, socket, client } = await watched();
  server.handle(Note, () => {}).channel(Reading);
  server.stream(Ping, async function* () {
    yield { n: 1 };
    await gate();
  });
  await (await client()).stream(Ping, {})[Symbol.asyncIterator]().next();
  (await socket()).write(Buffer.concat([numbered(Note, 1230), numbered(Reading, 3)]));
  const { page } = await openPage(context, url);
  await shows(page, '#received', '1,234 in all');
  await shows(page, '#types .tag', 'Streaming, 1 open');
  spin(1100);
  await shows(page, '#incidents li', 'did not turn for');
  await shows(page, '#delay', /[\d.]+ sthe longest/);
  await shows(page, '#types .tag', 'Stuck loop');
});
