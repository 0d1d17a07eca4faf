// Input as it arrives: bytes, text in whichever encoding it was saved in, and bytes written as hex.
import { fstatSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { TextDecoder } from 'node:util';
import { sniffEncoding } from '../schema/text-file.js';
import { unreadable, usage } from './usage.js';

export interface Source {
  /** For errors. */
  readonly name: string;
  readonly chunks: AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** Whether stdin is a pipe or a file, and not a terminal or the null device. */
export function hasStdin(): boolean {
  return !process.stdin.isTTY && !fstatSync(0).isCharacterDevice();
}

export function sourceOfText(text: string): Source {
  return { name: 'the argument', chunks: [Buffer.from(text)] };
}

export async function openSource(file = '-'): Promise<Source> {
  if (file === '-') return { name: 'stdin', chunks: process.stdin };
  const handle = await open(file).catch((cause) => Promise.reject(unreadable(file, cause)));
  const stat = await handle.stat();
  if (stat.isDirectory()) throw unreadable(file, { code: 'EISDIR' });
  // Only what is there now: a replay of dead letters that fail again would otherwise chase its own file.
  const end = stat.isFile() && stat.size > 0 ? stat.size - 1 : Infinity;
  return { name: file, chunks: handle.createReadStream({ end }) };
}

export function countLines(text: string, end = text.length): number {
  let lines = 0;
  for (let at = text.indexOf('\n'); at >= 0 && at < end; at = text.indexOf('\n', at + 1)) lines++;
  return lines;
}

/** The source's text, with LF for every line ending. Bytes that are not text are refused, never replaced. */
export async function* textOf({ name, chunks }: Source): AsyncGenerator<string> {
  let strict: TextDecoder | undefined;
  let lenient!: TextDecoder;
  let head: Buffer = Buffer.alloc(0);
  let afterCr = false;
  let line = 1;
  function* decode(bytes: Buffer, stream: boolean): Generator<string> {
    strict ??= new TextDecoder(sniffEncoding(bytes), { fatal: true });
    lenient ??= new TextDecoder(strict.encoding);
    const decoded = lenient.decode(bytes, { stream });
    let end: number | undefined;
    try {
      strict.decode(bytes, { stream });
    } catch {
      end = decoded.indexOf('\ufffd');
    }
    const text = decoded.slice(afterCr && decoded[0] === '\n' ? 1 : 0, end).replace(/\r\n?/g, '\n');
    if (decoded !== '') afterCr = decoded.endsWith('\r');
    line += countLines(text);
    yield text;
    if (end === undefined) return;
    throw usage(`${name}, line ${line}: this is not ${strict.encoding.toUpperCase()} text; save it as UTF-8`);
  }
  for await (const chunk of chunks) {
    const bytes = head.length > 0 ? Buffer.concat([head, chunk]) : chunk;
    head = strict === undefined && bytes.length < 2 ? bytes : head.subarray(0, 0);
    if (head.length === 0 && bytes.length > 0) yield* decode(bytes, true);
  }
  yield* decode(head, false);
}

/** A comment, a prefixed number, a run of digits, or a character that is none of these nor a separator. */
const HEX_TOKEN = /(?:#|\/\/).*|(0x|\\x)([\da-f]+)|([\da-f]+)|[^\s:,;{}[\]"'-]/gi;

/** The first line of what xxd, hexdump, od or Wireshark prints, whose offsets would pass for bytes. */
const DUMP = /^[ \t]*(?:(?:0x)?0{4,8}(?:: +| {2,})[\da-f]{2,4} |0{6,7}(?: [\da-f]{2}){16}$|0{7} )/im;

/** Bytes from hex, in pairs or runs, with spaces, colons, commas, `0x` or `\x` between them. */
export async function* hexOf(source: Source): AsyncGenerator<Buffer> {
  let line = 1;
  const convert = (text: string): Buffer => {
    let digits = '';
    const refuse = (index: number, why: string): never => {
      throw usage(`${source.name}, line ${line + countLines(text, index)}: ${why}`);
    };
    const dump = DUMP.exec(text);
    if (dump) refuse(dump.index, 'this looks like a dump with offsets; give the bytes alone, as xxd -p prints them');
    for (const { 0: token, 1: prefix, 2: prefixed, 3: bare, index } of text
      .replace(/(?<=[\da-f])0x/gi, ' 0x')
      .matchAll(HEX_TOKEN)) {
      const run = prefixed ?? bare;
      if (run === undefined && !/^(#|\/\/)/.test(token)) refuse(index, `${JSON.stringify(token)} is not a hex digit`);
      else if (prefix && run.length === 1) digits += `0${run}`;
      else if (run?.length % 2)
        refuse(index, `"${token.slice(-40)}" has an odd number of digits; write two for each byte`);
      else digits += run ?? '';
    }
    line += countLines(text);
    return Buffer.from(digits, 'hex');
  };
  let rest = '';
  for await (const text of textOf(source)) {
    const end = text.lastIndexOf('\n') + 1;
    if (end > 0) yield convert(rest + text.slice(0, end));
    rest = end > 0 ? text.slice(end) : rest + text;
  }
  yield convert(rest);
}

/** The source's bytes, or with `hex` those that it spells. */
export function bytesOf(source: Source, hex = false): AsyncIterable<Buffer> | Iterable<Buffer> {
  return hex ? hexOf(source) : source.chunks;
}

export async function collect(chunks: AsyncIterable<Buffer> | Iterable<Buffer>, most = Infinity): Promise<Buffer> {
  const parts: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    parts.push(chunk);
    size += chunk.length;
    if (size > most) break;
  }
  return Buffer.concat(parts);
}
