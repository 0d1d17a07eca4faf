import { open } from 'node:fs/promises';
import type { Row } from './fleet.js';

/** A file of JSON lines, which several processes may append to. */
export async function openStore(path: string) {
  const file = await open(path, 'a');
  async function store(rows: Row[]): Promise<void> {
    await file.appendFile(rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
    await file.datasync();
  }
  return { store, close: () => file.close() };
}
