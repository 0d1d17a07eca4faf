// The dashboard's files, which a bundler does not take along.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { packagePath } from '../schema/package-path.js';

const FILE_TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};
const OWN_ASSETS = [
  'style.css',
  'charts.css',
  'tables.css',
  'icon.svg',
  'connections.css',
  'main.js',
  'api.js',
  'connections.js',
  'connection.js',
  'tail.js',
  'charts.js',
  'format.js',
  'rates.js',
  'tables.js',
];
const UPLOT_ASSETS = ['uPlot.esm.js', 'uPlot.min.css'];

export const ASSET_NAMES = [...OWN_ASSETS, ...UPLOT_ASSETS];

function pathOf(name: string): string {
  return UPLOT_ASSETS.includes(name)
    ? packagePath('uplot', 'dist', name)
    : packagePath('tagwire', 'assets', 'dashboard', name);
}

/** What to do about files that are not there; undefined when all are. */
export function missingAssets(): string | undefined {
  if (['index.html', ...ASSET_NAMES].every((name) => existsSync(pathOf(name)))) return undefined;
  return "the dashboard's files are missing, as they are from a bundle; copy node_modules/tagwire/assets and node_modules/uplot/dist, with those paths, into the folder that the program runs in";
}

export async function readAsset(name: string): Promise<{ type: string; body: Buffer }> {
  const body = await readFile(pathOf(name)).catch((cause) =>
    Promise.reject(new Error(missingAssets() ?? cause.message)),
  );
  return { type: FILE_TYPES[extname(name)], body };
}
