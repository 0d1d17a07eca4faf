import { type ZombieSighting, ZombieType } from 'tagwire/zombie';

const TERMINAL_LINES_PER_SECOND = 100;

function lineOf({ name, latitude, longitude, description, zombieType }: ZombieSighting): string {
  const speed = zombieType === ZombieType.FAST ? 'FAST' : 'SLOW';
  const line = `${speed} ${name} at ${latitude}, ${longitude}${description ? `: ${description}` : ''}`;
  // A sender's text must not move the cursor, or pass for a line of its own.
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return `${line.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escaped)}\n`;
}

/** A file or a pipe gets every sighting, at the pace that it takes them. A terminal gets 100 a second, and a count. */
export function createPrinter(out: NodeJS.WriteStream): (sightings: ZombieSighting[]) => Promise<unknown> {
  let room = Infinity;
  if (out.isTTY) {
    room = TERMINAL_LINES_PER_SECOND;
    setInterval(() => {
      if (room < 0) out.write(`… and ${-room} more\n`);
      room = TERMINAL_LINES_PER_SECOND;
    }, 1000).unref();
  }
  // The tracker outlives a reader that leaves, such as `head`.
  out.on('error', () => {});
  return (sightings) => {
    const shown = sightings.slice(0, Math.max(room, 0));
    room -= sightings.length;
    return new Promise((resolve) => out.write(shown.map(lineOf).join(''), resolve));
  };
}
