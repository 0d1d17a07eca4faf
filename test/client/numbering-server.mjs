// A server to kill: it appends each logged-in message's number to a file, and prints its port.
import { appendFileSync } from 'node:fs';
import { createServer, loadSchema } from 'tagwire';

const [port, file] = process.argv.slice(2);
const schema = await loadSchema({ proto: new URL('../support/messages.proto', import.meta.url) });
const [Login, Note] = [schema.type('Login'), schema.type('Note')];

const server = createServer({ guard: (type, connection) => type === Login || connection.key !== undefined });
server.handle(Login, async ({ user }, connection) => connection.claim(user));
server.handleBatch(Note, (batch) => appendFileSync(file, batch.map(({ message }) => `${message.n}\n`).join('')));
process.on('SIGTERM', () => server.shutdown());
process.stdout.write(String((await server.listen({ port: Number(port) })).port));
