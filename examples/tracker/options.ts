import { fileURLToPath } from 'node:url';
import { Command, InvalidArgumentError } from 'commander';

interface Options {
  host?: string;
  port: number;
  webPort: number;
  adminPort: number;
  data: string;
  quiet?: boolean;
  demo?: boolean;
  rate: number;
}

const upTo = (most: number) => (text: string) => {
  if (/^\d+$/.test(text) && Number(text) <= most) return Number(text);
  throw new InvalidArgumentError(`Use a whole number from 0 to ${most}.`);
};

/** Reads the command line, and exits with 2 if it is wrong. */
export function readOptions(): Options {
  const options = new Command('npm start --')
    .description('The zombie tracker. Port 0 picks a free port.')
    .option('--host <address>', 'where to take sightings and serve the map (default: loopback)')
    .option('--port <number>', 'the port for sightings', upTo(65535), 9999)
    .option('--web-port <number>', 'the port of the map', upTo(65535), 8080)
    .option('--admin-port <number>', 'the port of the dashboard, always on loopback', upTo(65535), 9998)
    .option('--data <file>', 'where sightings are kept (default: in examples/tracker/data)')
    .option('--quiet', 'do not print sightings')
    .option('--demo', 'simulate an outbreak, quietly and in a data file of its own')
    .option('--rate <number>', "the outbreak's sightings a second", upTo(1_000_000), 12)
    .exitOverride(({ exitCode }) => process.exit(exitCode && 2))
    .parse()
    .opts<Options>();
  options.data ??= fileURLToPath(new URL(`data/${options.demo ? 'demo' : 'sightings'}.jsonl`, import.meta.url));
  return options;
}
