import { hostname } from 'node:os';
import { createServer } from 'tagwire';
import { startAdmin } from 'tagwire/admin';
import { expect, test } from 'vitest';
import { Access } from '../../src/admin/access.js';
import { watched } from './support.js';

const token = 'correct-horse';
const bearer = { authorization: `Bearer ${token}` };
const GUARDED = ['/', '/metrics', '/stats', '/debug/tasks', '/debug/profile?seconds=0.01'];

test('on loopback, only a loopback Host is answered, with any port', async () => {
  const { get } = await watched();
  for (const host of ['localhost', 'LOCALHOST:8080', '127.0.0.1:1', '[::1]:9998']) {
    expect([host, (await get('/stats', { headers: { host } })).status]).toEqual([host, 200]);
  }
  const foreign = [
    'other.example',
    'localhost.other.example',
    '127.0.0.1.other.example',
    'a@localhost',
    '0.0.0.0:9998',
  ];
  for (const host of foreign) {
    for (const path of [...GUARDED, '/healthz']) {
      expect([host, path, (await get(path, { headers: { host } })).status]).toEqual([host, path, 403]);
    }
  }
});

test("off loopback, addresses, the machine's name and allowedHosts are known, and other names are not", () => {
  const access = new Access('0.0.0.0', token, ['Gate.example']);
  const hosts = ['192.0.2.7:9998', '[2001:db8::1]', hostname(), 'gate.example:443', 'other.example', ''];
  expect(hosts.map((host) => access.knowsHost({ host }))).toEqual([true, true, true, true, false, false]);
});

test.for([
  [{ host: '0.0.0.0' }, 'needs a token to listen on 0.0.0.0'],
  [{ host: '::' }, 'needs a token'],
  [{ allowedHosts: ['gate.example'] }, 'needs a token'],
  [{ token: '' }, 'not empty'],
  [{ token: 'abc\n' }, 'line break'],
  [{ token, allowedHosts: 'gate.example' }, 'a list of host names'],
  [{ token, allowedHosts: ['gate.example:80'] }, 'no scheme, port'],
])('%j is refused before anything listens', async ([options, reason]) => {
  await expect(startAdmin(createServer(), { port: 0, ...options })).rejects.toMatchObject({
    code: 'bad_option',
    message: expect.stringContaining(reason),
  });
});

test('a token guards all but the health checks, and only as a Bearer header', async () => {
  const { get } = await watched({ token, allowedHosts: ['gate.example'] });
  const wrong = [
    '',
    'Bearer ',
    `Bearer ${token}x`,
    `Bearer ${token.slice(0, -1)}`,
    token,
    `Basic ${btoa(`a:${token}`)}`,
  ];
  for (const path of GUARDED) {
    for (const authorization of wrong) expect((await get(path, { headers: { authorization } })).status).toBe(401);
    expect((await get(path, { headers: { ...bearer, host: 'gate.example' } })).status).toBe(200);
    expect((await get(path, { headers: { ...bearer, host: 'other.example' } })).status).toBe(403);
  }
  expect((await get(`/stats?token=${token}`)).headers['www-authenticate']).toMatch(/^Bearer/);
  expect([(await get('/healthz')).status, (await get('/readyz')).status]).toEqual([200, 200]);
});

test('another site may link to the dashboard, and ask for nothing else', async () => {
  const { get, url } = await watched();
  const profile = async (headers) => (await get('/debug/profile?seconds=0.01', { headers })).status;
  expect(await profile({ 'sec-fetch-site': 'cross-site' })).toBe(403);
  expect(await profile({ 'sec-fetch-site': 'same-site' })).toBe(403);
  expect(await profile({ origin: 'https://other.example' })).toBe(403);
  expect(await profile({ origin: 'null' })).toBe(403);
  expect(await profile({ origin: new URL(url).origin })).toBe(200);
  expect(await profile({ 'sec-fetch-site': 'none' })).toBe(200);
  const page = await get('/', { headers: { 'sec-fetch-site': 'cross-site' } });
  expect(page.status).toBe(200);
  expect(page.headers['content-security-policy']).toMatch(/default-src 'none'.*frame-ancestors 'none'/);
  expect(page.headers['content-security-policy']).not.toContain('unsafe');
});
