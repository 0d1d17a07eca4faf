// Finds the layouts that fit some bytes. Tens of thousands are tried, so they are interpreted here and not compiled;
// nearly all fail at the first frame.
import { FIRST_CONTROL_ID } from '../schema/message-type.js';
import { isProtobuf } from '../wire/diagnose.js';
import { type Item, LENGTH_NAMES, PRESETS, parseItems } from '../wire/items.js';

export interface Guess {
  /** A preset's name, or a layout string. */
  readonly layout: string;
  /** The share of the bytes that are whole frames of well-formed protobuf, from 0 to 1. */
  readonly fit: number;
  readonly frames: readonly GuessedFrame[];
  /** How many of them are not protobuf. */
  readonly bad: number;
  /** The bytes after the last frame. */
  readonly leftOver: number;
}

export interface GuessedFrame {
  readonly id: number | undefined;
  readonly start: number;
  readonly end: number;
}

const INTEGERS = ['u8', 'u16be', 'u16le', 'u24be', 'u24le', 'u32be', 'u32le', 'varint'];
const DIGITS = [2, 3, 4, 5, 6, 8, 10].map((width) => `ascii${width}`);
const MOST_FRAMES = 200;

function itemOf(text: string): Item {
  return parseItems(/^(len|rest|total):/.test(text) ? text : `${text},len:u8`)[0];
}

const isOrdered = (item: Item): boolean => (item.kind === 'be' || item.kind === 'le') && item.width > 1;

/** The presets; then a length, with or without a type and one other field, in any order, behind up to 4 fixed bytes. */
function* candidates(bytes: Buffer): Generator<Item[]> {
  for (const text of PRESETS.values()) yield parseItems(text);
  const lengths = LENGTH_NAMES.flatMap((name) => [...INTEGERS, ...DIGITS].map((each) => itemOf(`${name}:${each}`)));
  const types = [...INTEGERS, 'ascii2', 'ascii4'].map((each) => itemOf(`type:${each}`));
  const others = ['u8', 'u16be', 'u16le', 'u32be', 'u32le'].map((each) => itemOf(`other:${each}`));
  const sizes = [1, 2, 3, 4].filter((size) => size < bytes.length);
  const prefixes = [[], ...sizes.map((size) => [itemOf(`0x${bytes.toString('hex', 0, size)}`)])];
  for (const length of lengths) {
    for (const core of [[length], ...types.map((type) => [length, type]), ...types.map((type) => [type, length])]) {
      const order = core.find(isOrdered)?.kind ?? 'be';
      const fitting = core.length === 1 ? [] : others.filter((other) => other.width === 1 || other.kind === order);
      for (const header of [core, ...fitting.flatMap((other) => [0, 1, 2].map((at) => core.toSpliced(at, 0, other)))]) {
        // As the last item, `rest` says what `len` does.
        if (header.at(-1) === length && length.text.startsWith('rest')) continue;
        for (const prefix of prefixes) yield [...prefix, ...header];
      }
    }
  }
}

/** The frame at a position; `'cut'` if the bytes end in it, and nothing if its header is wrong. */
function frameAt(items: Item[], bytes: Buffer, start: number): GuessedFrame | 'cut' | undefined {
  let position = start;
  let [length, counted] = [0, -1];
  let id: number | undefined;
  for (const item of items) {
    if (position + item.width > bytes.length) return 'cut';
    let [value, { width }] = [0, item];
    if (item.kind === 'constant') {
      if (item.bytes.some((byte, index) => bytes[position + index] !== byte)) return undefined;
    } else if (item.kind === 'varint') {
      while (width < 5 && bytes[position + width - 1] > 127) width++;
      for (let index = width - 1; index >= 0; index--) value = value * 128 + (bytes[position + index] & 127);
    } else if (item.kind === 'ascii') {
      const digits = bytes.toString('latin1', position, position + width);
      value = /^\d+$/.test(digits) ? Number(digits) : Number.NaN;
    } else value = item.kind === 'be' ? bytes.readUIntBE(position, width) : bytes.readUIntLE(position, width);
    position += width;
    if (item.kind === 'constant') continue;
    if (!(value <= item.largest)) return undefined;
    if (item.name === 'type') id = value;
    else if (LENGTH_NAMES.includes(item.name)) {
      length = value;
      counted = item.name === 'total' ? start : item.name === 'rest' ? position : -1;
    }
  }
  const end = (counted < 0 ? position : counted) + length;
  return end < position ? undefined : end > bytes.length ? 'cut' : { id, start: position, end };
}

interface Trial extends Guess {
  /** Framed bytes count for something even where they are not protobuf, as a faulty sender's are. */
  readonly score: number;
  /** How far-fetched it is, to choose between layouts that fit alike. */
  cost: number;
}

function attempt(items: Item[], bytes: Buffer, isWhole: boolean): Trial | undefined {
  const frames: GuessedFrame[] = [];
  let [position, good, bad, payloads] = [0, 0, 0, 0];
  let frame: ReturnType<typeof frameAt>;
  while (frames.length < MOST_FRAMES && bad < 3 + frames.length / 2) {
    frame = frameAt(items, bytes, position);
    if (frame === undefined || frame === 'cut') break;
    frames.push(frame);
    const parses = isProtobuf(bytes, frame.start, frame.end);
    if (parses) [good, payloads] = [good + frame.end - position, payloads + frame.end - frame.start];
    else bad++;
    position = frame.end;
  }
  if (payloads === 0) return undefined;
  // Where only the sample ended, what is left of it is no fault.
  const sampled = frames.length === MOST_FRAMES || (!isWhole && frame === 'cut' && frames.length > 1);
  const size = sampled ? position : bytes.length;
  const text = items.map((item) => item.text).join(',');
  const preset = [...PRESETS].find(([, each]) => each === text)?.[0];
  const score = (good + (position - good) / 4) / size;
  // In the default layout, the huge ids of control frames are no oddity.
  const plain = preset === 'default' ? frames.filter(({ id = 0 }) => id < FIRST_CONTROL_ID) : frames;
  const cost = (preset ? 0.5 : headerCost(items)) + (plain.length > 0 ? framesCost(plain) : 0);
  return { layout: preset ?? text, fit: good / size, frames, bad, leftOver: size - position, score, cost };
}

/** People write short headers of even widths, in one byte order. */
function headerCost(items: Item[]): number {
  let cost = new Set(items.filter(isOrdered).map(({ kind }) => kind)).size > 1 ? 3.5 : 0;
  for (const item of items) {
    if (item.kind === 'constant') cost += item.bytes.at(-1) === 0 || item.bytes[0] === 0 ? 3 : 2;
    else cost += { other: 2.5, len: 1, type: 1 }[item.name] ?? 1.25;
    if (item.kind !== 'constant' && item.width === 3) cost += 3;
  }
  return items.filter(({ kind }) => kind === 'varint').length > 1 ? cost - 0.1 : cost;
}

/** Real streams have a few small ids, and few empty payloads. */
function framesCost(frames: GuessedFrame[]): number {
  const ids = frames.map(({ id }) => id ?? 0);
  const largest = Math.max(...ids);
  let cost = largest > 0xffff ? 6 : largest > 4096 ? 2.5 : largest > 127 ? 1.25 : 0;
  if (largest > 0 && ids.every((id) => id % 256 === 0)) cost += 2.5;
  if (largest === 0 && frames[0].id !== undefined) cost += 1;
  const empty = frames.filter(({ start, end }) => start === end).length;
  return cost + new Set(ids).size / frames.length / 2 + (4 * empty) / frames.length;
}

/**
 * The best few layouts, best first. `isWhole` is false where the bytes are the start of a longer input.
 * `recognised` gives the share of a guess's frames that a schema accepts, which decides between equals.
 */
export function guessLayouts(bytes: Buffer, isWhole: boolean, recognised: (guess: Guess) => number): Guess[] {
  const trials = new Map<string, Trial>();
  for (const items of candidates(bytes)) {
    const trial = attempt(items, bytes, isWhole);
    if (trial !== undefined) trials.set(trial.layout, trial);
  }
  const byMerit = (a: Trial, b: Trial): number => b.score - a.score || a.cost - b.cost;
  const best = [...trials.values()].sort(byMerit).slice(0, 40);
  for (const trial of best) trial.cost -= 3 * recognised(trial);
  best.sort(byMerit);
  return best.filter(({ score, cost }) => score >= best[0].score / 2 && cost <= best[0].cost + 3).slice(0, 5);
}
