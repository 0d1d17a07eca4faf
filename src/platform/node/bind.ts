import { once } from 'node:events';
import { lstat, rm } from 'node:fs/promises';
import { type AddressInfo, connect, createServer, type ListenOptions, type Server, type Socket } from 'node:net';
import { TagwireError } from '../../errors.js';
import { type Address, showAddress, tcpOptionsOf } from './address.js';

/** Makes a server that is not listening yet. */
type Create = () => Server;

async function listen(options: ListenOptions, create: Create): Promise<Server> {
  const server = create();
  await once(server.listen({ ...options, backlog: 65535 }), 'listening');
  return server;
}

const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

/** Both loopback addresses, because `localhost` means either, depending on the client. */
async function listenOnLoopback(port: number, create: Create, triesLeft = 5): Promise<Server[]> {
  const first = await listen({ port, host: '127.0.0.1' }, create);
  try {
    return [first, await listen({ port: (first.address() as AddressInfo).port, host: '::1' }, create)];
  } catch (error) {
    if (codeOf(error) !== 'EADDRINUSE') return [first];
    first.close();
    if (port !== 0 || triesLeft === 0) throw error;
    return listenOnLoopback(port, create, triesLeft - 1);
  }
}

/** A socket file that nobody listens on is what a killed server leaves behind. */
async function listenOnPath(path: string, create: Create): Promise<Server> {
  try {
    return await listen({ path }, create);
  } catch (error) {
    // An abstract socket or a pipe has no file.
    const file = codeOf(error) === 'EADDRINUSE' ? await lstat(path).catch(() => undefined) : undefined;
    if (file === undefined) throw error;
    if (!file.isSocket()) throw new Error('a file that is not a socket is there; move it, or choose another path');
    const probe = connect(path);
    const refusal = await once(probe, 'connect').then(() => undefined, codeOf);
    probe.destroy();
    if (refusal !== 'ECONNREFUSED') throw error;
    await rm(path, { force: true });
    return listen({ path }, create);
  }
}

const ADVICE: Record<string, string> = {
  EADDRINUSE: 'it is in use; stop the program that has it, or choose another (--port)',
  EACCES: 'permission was denied; choose a port above 1023',
  EADDRNOTAVAIL: 'this machine has no such address; use one that it has, or 0.0.0.0 for all',
  ENOTFOUND: 'the host name is unknown; check its spelling',
};
const NO_FOLDER = 'its folder must exist, and this user must be allowed to write to it';
const PATH_ADVICE: Record<string, string> = {
  EADDRINUSE: 'it is in use; stop the program that has it, or choose another path',
  EACCES: NO_FOLDER,
  ENOENT: NO_FOLDER,
};

/** Opens the listening sockets for an address. Throws `listen_failed`. */
export async function bind(address: Address, accept: (socket: Socket) => void): Promise<Server[]> {
  const { host, port, path } = address;
  const create = (): Server => createServer({ allowHalfOpen: true, ...tcpOptionsOf(address) }, accept);
  try {
    if (path !== undefined) return [await listenOnPath(path, create)];
    if (host === undefined || host === 'localhost') return await listenOnLoopback(port, create);
    return [await listen({ host, port }, create)];
  } catch (cause) {
    const why = (path === undefined ? ADVICE : PATH_ADVICE)[codeOf(cause) ?? ''] ?? (cause as Error).message;
    throw new TagwireError('listen_failed', `cannot listen on ${showAddress(address)}: ${why}`, { cause });
  }
}
