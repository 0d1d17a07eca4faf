// A GPS fleet: `npx tsx examples/fleet/main.ts [FILE]`. A van reports, and an operator gives it a command.
// Positions are appended to FILE, or to one in a new temporary folder.
import { mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'tagwire/client';
import { createFleet } from './fleet.js';
import { Command, Instruct, Login, Position, Stored } from './gen/index.js';
import { openFile } from './store.js';

const path = process.argv[2] ?? join(await mkdtemp(join(tmpdir(), 'fleet-')), 'positions.jsonl');
const { store, close } = await openFile(path);
const { devices, operators } = await createFleet({ store });
const forDevices = await devices.listen({ port: 0 });
const forOperators = await operators.listen({ port: 0 });

const van = await connect({ port: forDevices.port });
van.handle(Stored, ({ seq }) => console.log(`position ${seq} is stored`));
van.handle(Command, ({ number, text }) => ({ number, text: `done: ${text}` }));
await van.request(Login, { deviceId: 'van-7' });
for (const seq of [1, 2, 3]) van.send(Position, { seq, latitude: 51.5, longitude: seq / 100 });
await van.flush();

const operator = await connect({ port: forOperators.port });
const { text } = await operator.request(Instruct, { deviceId: 'van-7', text: 'lock the doors' });
console.log(`van-7 says "${text}"`);

await Promise.all([operator.close(), van.close()]);
// Operators first, since their commands need the devices; the file last, since the devices' batches need it.
await operators.shutdown();
await devices.shutdown();
await close();
console.log(`the positions are in ${path}`);
