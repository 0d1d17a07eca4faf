// A GPS fleet's server. Devices need only plain frames; operators use tagwire's client. main.ts runs it.
import { createServer, reply, StatusError, TagwireError } from 'tagwire';
import { Command, Instruct, Login, Outcome, Position, Problem, Stored } from './gen/index.js';

export interface Row extends Position {
  deviceId: string;
}

export interface FleetOptions {
  /** Resolves once the rows are durable. A device that missed an acknowledgement sends its position again. */
  store(rows: Row[]): Promise<void>;
  commandTimeoutMs?: number;
}

/** Makes two servers, so that whoever reaches the devices' port can give no commands. */
export function createFleet({ store, commandTimeoutMs = 10_000 }: FleetOptions) {
  const devices = createServer({
    limits: { maxFrameBytes: 4096, claimTimeoutMs: 10_000, idleTimeoutMs: 300_000 },
    // One login for each connection, and nothing before it.
    guard: (type, { key }) => (type === Login ? key === undefined : key !== undefined),
    // A peer that sends plain frames hears of a failure only in its own protocol.
    onFailure: ({ code, type, message }) => reply(Problem, { code, seq: type === Position ? message?.seq : undefined }),
  });

  // A real fleet would also check a secret, or a client certificate.
  devices.handle(Login, ({ deviceId }, connection) => {
    if (!/^[\w-]{1,64}$/.test(deviceId)) throw new StatusError('bad_device_id', 'use 1 to 64 letters, digits, _ or -');
    connection.claim(deviceId); // closes the connection that this device lost in a tunnel
    return {};
  });

  devices.handleBatch(Position, async (batch) => {
    const rows: Row[] = [];
    for (const item of batch) {
      const { seq, latitude, longitude } = item.message;
      if (Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180) {
        rows.push({ deviceId: item.connection.key as string, seq, latitude, longitude });
        item.reply(Stored, { seq }); // goes out only once the store has resolved
      } else {
        item.fail(new StatusError('not_on_earth', 'latitude must be within ±90, and longitude within ±180'));
      }
    }
    if (rows.length > 0) await store(rows);
  });

  // Only an outcome that nobody awaits any more comes here.
  devices.handle(Outcome, ({ number }, { key }) => console.error(`${key} answered command ${number} too late`));

  let commands = 0;
  const operators = createServer().handle(
    Instruct,
    async ({ deviceId, text }, _operator, { signal }) => {
      const device = devices.find(deviceId);
      if (!device) throw new StatusError('offline', 'that device is not connected');
      const number = ++commands;
      const match = (outcome: Outcome) => outcome.number === number;
      try {
        return await device.request(Command, { number, text }, { match, timeoutMs: commandTimeoutMs, signal });
      } catch (error) {
        if (!(error instanceof TagwireError)) throw error;
        throw new StatusError('no_answer', `the command may or may not have run: ${error.message}`);
      }
    },
    { ordering: 'none' }, // a silent device does not hold up the operator's other commands
  );

  return { devices, operators };
}
