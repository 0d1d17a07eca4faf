import { peerError, printable, TagwireError } from '../errors.js';

/** Thrown inside compiled code. It gathers its path on the way out, and becomes an error only at the top. */
export class Fault {
  readonly reason: string;
  path = '';
  offset = -1;

  constructor(reason: string) {
    this.reason = reason;
  }
}

export const MAX_DEPTH = 100;

export function fail(reason: string): never {
  throw new Fault(reason);
}

export function tooDeep(): never {
  fail(`messages are nested more than ${MAX_DEPTH} deep`);
}

/** Says what was expected. Only numbers are shown: other values may be secrets, and errors get logged. */
export function expected(what: string, value: unknown): never {
  if (value === undefined || value === null) fail(`expected ${what}, got ${value}`);
  if (typeof value === 'number' || typeof value === 'bigint')
    fail(`expected ${what}, got the ${typeof value} ${value}`);
  if (typeof value !== 'object') fail(`expected ${what}, got a ${typeof value}`);
  fail(`expected ${what}, got an object of class ${value.constructor?.name ?? 'Object'}`);
}

/** Puts one step in front of a fault's path. Anything else that was thrown passes through. */
export function locate(thrown: unknown, name: string | undefined, index: unknown, offset: number): unknown {
  if (!(thrown instanceof Fault)) return thrown;
  if (thrown.offset < 0) thrown.offset = offset;
  if (name === undefined) return thrown;
  const key = typeof index === 'string' ? JSON.stringify(index.slice(0, 40)) : String(index);
  const step = index === undefined ? name : `${name}[${key}]`;
  thrown.path = thrown.path === '' || thrown.path.startsWith('[') ? step + thrown.path : `${step}.${thrown.path}`;
  return thrown;
}

function describe(typeName: string, { path, reason }: Fault): string {
  const shown = path.length > 200 ? `${path.slice(0, 100)}…${path.slice(-100)}` : path;
  return printable(`${typeName}${path && ` field ${shown}`}: ${reason}`);
}

/** The error for a value that may not be sent. */
export function encodeError(thrown: unknown, typeName: string): unknown {
  if (!(thrown instanceof Fault)) return thrown;
  return Object.assign(new TagwireError('bad_message', describe(typeName, thrown)), { path: thrown.path });
}

/** The error for a payload that does not decode. */
export function decodeError(thrown: unknown, typeName: string, bytes: Uint8Array, start: number, end: number): unknown {
  if (!(thrown instanceof Fault)) return thrown;
  const { offset, path } = thrown;
  if (offset < 0) return Object.assign(peerError('bad_payload', describe(typeName, thrown)), { path });
  const padded = offset < end && bytes.subarray(offset, end).every((byte) => byte === 0);
  const hint = padded
    ? `; the payload ends in ${end - offset} zero bytes, so the whole buffer was probably sent, not just the message`
    : '';
  const message = `${describe(typeName, thrown)} (at byte ${offset - start} of ${end - start})${hint}`;
  return Object.assign(peerError('bad_payload', message), { path, offset: offset - start });
}
