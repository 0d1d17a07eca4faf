import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { StatusError } from 'tagwire';
import type { Fetch } from './gen/index.js';

/** The device's buffer; see firmware/fleet.options. */
const PIECE_BYTES = 1024;

/** Reads one piece of a file in `folder`. Nothing is kept between pieces, so any process can serve the next. */
export async function readPiece(folder: string, { name, offset }: Fetch) {
  const missing = () => new StatusError('no_such_file', 'name a file in the downloads folder');
  if (!/^\w[\w.-]{0,63}$/.test(name)) throw missing();
  const file = await open(join(folder, name)).catch((error) => {
    throw error.code === 'ENOENT' ? missing() : error;
  });
  try {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(PIECE_BYTES), 0, PIECE_BYTES, offset);
    return { offset, data: buffer.subarray(0, bytesRead) };
  } finally {
    await file.close();
  }
}
