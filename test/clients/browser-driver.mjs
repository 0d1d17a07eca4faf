// `browser-driver.mjs chromium|firefox-esr`: a scenario driver that passes its commands to a page under a strict policy.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { WebSocketServer } from 'ws';

const root = fileURLToPath(new URL('../..', import.meta.url));
mkdirSync(join(root, '.scratch'), { recursive: true });
const folder = mkdtempSync(join(root, '.scratch/browser-'));
const generate = ['generate', '--proto', join(root, 'clients/scenarios/scenario.proto'), '--out', 'gen'];
execFileSync(process.execPath, [join(root, 'dist/cli/bin.js'), ...generate], { cwd: folder, stdio: 'pipe' });

const contents = `
  import * as types from './gen/index.js';
  import { createDriver } from '../../clients/node/commands.mjs';
  const commands = new WebSocket('ws://' + location.host);
  const run = createDriver(types, (line) => commands.send(JSON.stringify(line)));
  commands.onmessage = ({ data }) => run(JSON.parse(data));
  for (const name of ['error', 'unhandledrejection', 'securitypolicyviolation']) {
    addEventListener(name, (event) => commands.send(name + ': ' + (event.message ?? event.reason ?? event.blockedURI)));
  }`;
const { outputFiles } = await build({
  stdin: { contents, resolveDir: folder },
  bundle: true,
  format: 'esm',
  write: false,
});

const server = createServer(({ url }, response) => {
  const isScript = url === '/page.js';
  response.setHeader('Content-Security-Policy', "script-src 'self'");
  response.setHeader('Content-Type', `text/${isScript ? 'javascript' : 'html'}; charset=utf-8`);
  response.end(isScript ? outputFiles[0].text : '<!doctype html><script type="module" src="/page.js"></script>');
});
const pages = new WebSocketServer({ server });
await once(server.listen(0, '127.0.0.1'), 'listening');

// Neither browser may look up a name, so neither calls its maker.
const [program] = process.argv.slice(2);
const profile = join(folder, 'profile');
mkdirSync(profile);
writeFileSync(join(profile, 'user.js'), 'user_pref("network.dns.disabled", true);\n');
const flags = program.includes('firefox')
  ? ['--no-remote', '--profile', profile]
  : [
      `--user-data-dir=${profile}`,
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
      ...['gpu', 'quic', 'background-networking', 'component-update', 'sync'].map((what) => `--disable-${what}`),
      '--no-first-run',
      '--remote-debugging-port=0',
      ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    ];
const browser = spawn(program, ['--headless', ...flags, `http://127.0.0.1:${server.address().port}/`], {
  stdio: 'ignore',
});
browser.on('exit', () => {
  rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
  process.exit();
});
process.on('SIGTERM', () => browser.kill());
process.stdout.on('error', () => browser.kill());

const page = once(pages, 'connection').then(([socket]) => socket.on('message', (line) => console.log(String(line))));
for await (const line of createInterface(process.stdin)) void page.then((socket) => socket.send(line));
browser.kill();
