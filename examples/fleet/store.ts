import { open } from 'node:fs/promises';
import pg from 'pg';
import type { Row } from './fleet.js';

/** A file of JSON lines, which several processes may append to. A position that is sent again is in it twice. */
export async function openFile(path: string) {
  const file = await open(path, 'a');
  async function store(rows: Row[]): Promise<void> {
    await file.appendFile(rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
    await file.datasync();
  }
  return { store, close: () => file.close() };
}

/** A PostgreSQL table. Each batch is one transaction, and the key keeps out a position that is sent again. */
export async function openDatabase(url: string) {
  const pool = new pg.Pool({ connectionString: url, connectionTimeoutMillis: 30_000, query_timeout: 30_000 });
  pool.on('error', (error) => console.error(`lost the database: ${error.message}`)); // the next batch connects again
  await pool.query(`create table if not exists positions
    (device_id text, seq bigint, latitude float8, longitude float8, primary key (device_id, seq))`);
  async function store(rows: Row[]): Promise<void> {
    // Sorted, so that two workers that insert the same positions cannot deadlock.
    await pool.query(
      `insert into positions
       select * from json_to_recordset($1) as r("deviceId" text, seq bigint, latitude float8, longitude float8)
       order by 1, 2 on conflict do nothing`,
      [JSON.stringify(rows)],
    );
  }
  return { store, close: () => pool.end() };
}
