// tagwire's server, from the built package, with default options and every check on.
import { join } from 'node:path';
import { createServer, loadSchema } from 'tagwire';
import { handlerFor, obey, settings, totals } from '../lib/child.mjs';
import { repeatVerb } from '../lib/drive.mjs';
import { PROTO } from '../lib/paths.mjs';
import { messagesOf, WORKLOADS } from '../lib/workloads.mjs';
import { loadPing } from './ping.mjs';

const workload = WORKLOADS[settings.workload];
const ids = Object.fromEntries(workload.types.map((name, index) => [name, index + 1]));
const schema = await loadSchema({ proto: join(PROTO, workload.file), ids });
const types = workload.types.map((name) => schema.type(name));
const handle = handlerFor(workload.weigh);

function admit(connection) {
  everyone.add(connection);
  totals.count++;
}

const server = createServer(settings.job === 'broadcast' ? { onConnect: admit } : {});
const everyone = server.group('everyone');
const verbs = {};

const CONSUMERS = {
  sync: (type) => server.handle(type, handle),
  async: (type) => server.handle(type, async (message) => handle(message)),
  batch: (type) =>
    server.handleBatch(type, async (batch) => {
      for (const { message } of batch) handle(message);
    }),
};

if (settings.job === 'receive') types.forEach(CONSUMERS[settings.consumer ?? 'sync']);
if (settings.job === 'answer') {
  server.handle(await loadPing(), ({ sequence, text }) => {
    totals.count++;
    return { sequence, text };
  });
}
if (settings.job === 'broadcast') {
  const [{ message }] = messagesOf(workload);
  verbs.repeat = repeatVerb(() => everyone.broadcast(types[0], message));
}
if (settings.admin) await (await import('tagwire/admin')).startAdmin(server, { port: 0 });

const wire = settings.layout ? { layout: settings.layout, route: { message: types[0] } } : {};
const { port } = await server.listen({ port: 0, ...wire });
await obey({ port }, verbs);
