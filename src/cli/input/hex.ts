import { usage } from '../usage.js';
import { countLines, LONGEST_LINE, type Source, textOf } from './source.js';

/** A comment, a prefixed number, a run of digits, or a character that is none of these nor a separator. */
const HEX_TOKEN = /(?:#|\/\/).*|(0x|\\x)([\da-f]+)|([\da-f]+)|[^\s:,;{}[\]"'-]/gi;

/** The first line of what xxd, hexdump, od or Wireshark prints, whose offsets would pass for bytes. */
const DUMP = /^[ \t]*(?:(?:0x)?0{4,8}(?:: +| {2,})[\da-f]{2,4} |0{6,7}(?: [\da-f]{2}){16}$|0{7} )/im;

/** Bytes from hex, in pairs or runs, with spaces, colons, commas, `0x` or `\x` between them. */
export async function* hexOf(source: Source): AsyncGenerator<Buffer> {
  let line = 1;
  const convert = (given: string): Buffer => {
    const text = given.replace(/(?<=[\da-f])0x/gi, ' 0x');
    let digits = '';
    const refuse = (index: number, why: string): never => {
      throw usage(`${source.name}, line ${line + countLines(text, index)}: ${why}`);
    };
    const dump = DUMP.exec(text);
    if (dump) refuse(dump.index, 'this looks like a dump with offsets; give the bytes alone, as xxd -p prints them');
    for (const { 0: token, 1: prefix, 2: prefixed, 3: bare, index } of text.matchAll(HEX_TOKEN)) {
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
    if (rest.length > LONGEST_LINE) {
      throw usage(
        `${source.name}, line ${line}: this line is longer than ${LONGEST_LINE} characters; break it into lines`,
      );
    }
  }
  yield convert(rest);
}

/** The source's bytes, or with `hex` those that it spells. */
export function bytesOf(source: Source, hex = false): AsyncIterable<Buffer> | Iterable<Buffer> {
  return hex ? hexOf(source) : source.chunks;
}
