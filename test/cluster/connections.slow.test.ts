import { expect, test } from 'vitest';
import { ask, openTail, samplesIn } from '../admin/support.js';
import { dial, folder, listening, PROTO, tagwire } from '../cli/support.js';
import { openPage } from '../support/browser.js';
import { Login, Note, Oops, Reading } from '../support/messages.js';
import { frame, until } from '../support/sockets.js';

const HANDLERS = `export default (server, schema) => {
  server.handle(schema.type('Login'), ({ user }, connection) => void connection.claim(user));
  server.handle(schema.type('Note'), () => {});
  server.handle(schema.type('Reading'), () => new Promise(() => {}));
  server.handle(schema.type('Oops'), () => {
    console.error(JSON.stringify({ msg: 'stopping itself', pid: process.pid }));
    process.kill(process.pid, 'SIGSTOP');
  });
};`;

/** Two workers, each with one device. */
async function twoWorkers() {
  const cwd = folder({ 'handlers.mjs': HANDLERS });
  const flags = ['--workers', '2', '--admin-port', '0', '--admin-manage', '--handlers', 'handlers.mjs', '--quiet'];
  const server = await listening(['serve', ...PROTO, ...flags], { cwd });
  const { adminPort } = server.logs().find(({ msg }) => msg === 'listening');
  const json = async (path) => JSON.parse((await ask(adminPort, path)).body);
  const devices = [];
  for (const user of ['truck-7', 'truck-70']) {
    const socket = await dial(server.port);
    socket.write(frame(Login, { user }));
    const row = await until(async () => (await json('/connections')).connections.find(({ key }) => key === user));
    devices.push({ socket, ...row });
  }
  expect(devices.map(({ worker }) => worker).sort()).toEqual([1, 2]);
  return { server, adminPort, url: `http://127.0.0.1:${adminPort}/`, json, devices };
}

test("every worker's connections are searched, shown, tailed and closed", async () => {
  const { server, adminPort, url, json, devices } = await twoWorkers();
  const [{ id, worker, socket }, other] = devices;
  expect(await json('/connections?q=truck-7&limit=1')).toMatchObject({ total: 2, connections: [{ id }] });
  const tail = await openTail(`${url}connections/${id}/tail`);
  socket.write(frame(Note, { n: 3 }));
  other.socket.write(frame(Reading));
  await until(async () => (await json('/debug/tasks')).tasks[0]?.connectionId === other.id);
  await until(() => tail.events().length > 0);
  expect(await json(`/connections/${id}`)).toMatchObject({ key: 'truck-7', worker, messagesReceived: 2, tasks: [] });
  expect((await ask(adminPort, `/connections/${id}/close`, { method: 'POST' })).status).toBe(200);
  await tail.ended;
  expect(tail.events()).toMatchObject([
    ['message', { message: { n: 3 } }],
    ['closed', { reason: 'operator' }],
  ]);
  await until(() => server.logs().some(({ key, msg }) => key === 'truck-7' && /operator closed/.test(msg)));
  expect(await json('/connections')).toMatchObject({ connections: [{ id: other.id }] });
});

test('a silent worker is named, its block shows afterwards, and a killed one is counted', async (context) => {
  const { server, adminPort, url, json, devices } = await twoWorkers();
  const [{ id, worker, socket }, other] = devices;
  socket.write(frame(Oops));
  const pid = await until(() => server.logs().find(({ msg }) => msg === 'stopping itself')?.pid);
  context.onTestFinished(() => signal('SIGCONT'));
  const signal = (name) => {
    try {
      process.kill(pid, name);
    } catch {
      // It has been killed.
    }
  };
  const { page } = await openPage(context, url);
  const shows = (text) => page.locator('#incidents li', { hasText: text }).first().waitFor();
  await shows(`Worker ${worker} has not answered`);
  expect(await json('/connections')).toMatchObject({ connections: [{ id: other.id }], silentWorkers: [worker] });
  expect(await ask(adminPort, `/connections/${id}`)).toMatchObject({
    status: 503,
    body: expect.stringContaining('is not answering'),
  });
  signal('SIGCONT');
  await shows(`The event loop of worker ${worker} did not turn`);

  socket.write(Buffer.concat([frame(Reading), frame(Reading)]));
  await until(async () => (await json('/stats')).pending === 2);
  signal('SIGKILL');
  await shows(`Worker ${worker} ended (SIGKILL). Connections lost: 1. Unfinished messages: 2.`);
  await until(async () => (await json('/stats')).processes === 2);
  const metrics = samplesIn((await ask(adminPort, '/metrics')).body);
  expect(metrics).toMatchObject({ tagwire_workers_lost_total: 1, tagwire_lost_messages_total: 2 });
  // The replacement counts its connections from 1 again.
  await Promise.all([dial(server.port), dial(server.port)]);
  await until(async () => (await json('/connections')).total === 3);
  expect((await ask(adminPort, `/connections/${id}/close`, { method: 'POST' })).status).toBe(404);
});

test('with workers too, an admin server off loopback needs a token', async () => {
  const flags = ['--port', '0', '--workers', '1', '--admin-port', '0', '--admin-host', '0.0.0.0'];
  expect((await tagwire(['serve', ...flags])).stderr).toContain('--admin-token-file');
});
