import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startAdmin } from 'tagwire/admin';
import { connect } from 'tagwire/client';
import { ZombieSighting } from 'tagwire/zombie';
import { expect, onTestFinished, test } from 'vitest';
import { listening } from '../cli/support.js';
import { Ping } from '../support/messages.js';
import { needs } from '../support/programs.js';
import { serve, until } from '../support/sockets.js';
import { ask, watched } from './support.js';

const page = (name) => readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8');
const sample = (language) => new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'ms').exec(page('production.md'))[1];
const metricsIn = (text) =>
  new Set(text.match(/\b(tagwire|process)_\w+/g).map((name) => name.replace(/_(bucket|sum|count)$/, '')));

function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'tagwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

function saved(name, text) {
  const path = join(scratchFolder(), name);
  writeFileSync(path, text);
  return path;
}

test('the manual lists exactly the metrics that are served, and the alerts use no others', async () => {
  const served = metricsIn((await (await watched()).get('/metrics')).body);
  expect(metricsIn(page('admin.md'))).toEqual(served);
  expect([...metricsIn(sample('yaml'))].filter((name) => !served.has(name))).toEqual([]);
});

test('promtool accepts the alert rules', (context) => {
  needs(context, 'promtool', 'promtool', '--version');
  const { status, stdout } = spawnSync('promtool', ['check', 'rules', saved('rules.yml', sample('yaml'))], {
    encoding: 'utf8',
  });
  expect([status, stdout]).toEqual([0, expect.stringContaining('9 rules found')]);
});

test('systemd accepts the unit', (context) => {
  needs(context, 'systemd', 'systemd-analyze', '--version');
  const unit = saved('gateway.service', sample('ini').replace(/\/usr\/bin\/node|\/bin\/kill/g, process.execPath));
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', unit], { encoding: 'utf8' });
  expect([status, stderr.split('\n').filter((line) => line.includes('gateway'))]).toEqual([0, []]);
});

test('the HAProxy sample passes traffic, and leaves out a server that is shutting down', async (context) => {
  needs(context, 'haproxy', 'haproxy', '-v');
  const path = join(scratchFolder(), 'front.sock');
  let config = sample('haproxy').replace('bind :9999', `bind ${path}`);
  const servers = [];
  for (const n of [1, 2]) {
    const { server, port } = await serve({}, { proxyProtocol: true });
    const admin = await startAdmin(
      server.handle(Ping, () => ({ n })),
      { port: 0 },
    );
    onTestFinished(() => admin.close());
    config = config.replace(`192.0.2.${n}:9999`, `127.0.0.1:${port}`).replace('port 9998 ', `port ${admin.port} `);
    servers.push(server);
  }
  expect(config).not.toMatch(/192\.0\.2|port 9998 /);
  const haproxy = spawn('haproxy', ['-db', '-f', saved('haproxy.cfg', `global\n  maxconn 50\n${config}`)]);
  const exited = once(haproxy, 'exit');
  onTestFinished(async () => void (haproxy.kill() && (await exited)));
  let log = '';
  haproxy.stderr.on('data', (chunk) => {
    log += chunk;
  });
  const whoAnswers = async () => {
    const client = await until(() => connect({ path }).catch(() => false));
    onTestFinished(() => client.destroy());
    return (await client.request(Ping, {})).n;
  };
  expect([await whoAnswers(), await whoAnswers()].sort()).toEqual([1, 2]);
  await servers[0].shutdown({ timeoutMs: 0 });
  await until(() => /tagwire\/one is DOWN.*503/.test(log));
  expect([await whoAnswers(), await whoAnswers()]).toEqual([2, 2]);
  expect(log).not.toContain('two is DOWN');
});

test("the Kubernetes sample's probes pass, and during its spread the pod is unready and still serves", async () => {
  const manifest = page('production.md').split('## Kubernetes')[1];
  const args = /args: \[(.*)\]/.exec(manifest)[1].replaceAll('0.0.0.0', '127.0.0.1').replace('9998', '0').split(', ');
  const [startup, readiness, liveness] = manifest.match(/(?<=path: )\/\w+/g);
  const pod = await listening(['serve', ...args], { env: { ...process.env, TAGWIRE_ADMIN_TOKEN: 'secret' } });
  const { adminPort } = pod.logs().find(({ msg }) => msg === 'listening');
  const probe = async (path) => (await ask(adminPort, path)).status;
  expect(await Promise.all([startup, readiness, liveness, '/stats'].map(probe))).toEqual([200, 200, 200, 401]);
  const clients = await Promise.all([1, 2, 3].map(() => connect({ port: Number(pod.port), host: '127.0.0.1' })));
  onTestFinished(() => clients.forEach((client) => void client.destroy()));
  await Promise.all(clients.map((client) => client.flush()));
  pod.child.kill('SIGTERM');
  await until(async () => (await probe(readiness)) === 503);
  expect(await probe(liveness)).toBe(200);
  const sighting = { name: 'late', longitude: 0, latitude: 0 };
  await Promise.any(
    clients.map(async (client) => void (client.send(ZombieSighting, sighting) && (await client.flush()))),
  );
  const stats = await ask(adminPort, '/stats', { headers: { authorization: 'Bearer secret' } });
  expect(JSON.parse(stats.body).handled).toBeGreaterThan(0);
});
