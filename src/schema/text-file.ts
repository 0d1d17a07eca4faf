import { isUtf8 } from 'node:buffer';

/** The encoding of a text file, from its first bytes: a byte order mark, or the zero bytes of ASCII in UTF-16. */
export function sniffEncoding(head: Uint8Array): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if ((head[0] === 0xff && head[1] === 0xfe) || (head[0] > 0 && head[1] === 0)) return 'utf-16le';
  if ((head[0] === 0xfe && head[1] === 0xff) || (head[0] === 0 && head[1] > 0)) return 'utf-16be';
  return 'utf-8';
}

/** A source file's text, without its byte order mark. Bytes that are not UTF-8 are a legacy editor's Windows-1252. */
export function decodeText(bytes: Uint8Array): string {
  const encoding = sniffEncoding(bytes);
  return new TextDecoder(encoding === 'utf-8' && !isUtf8(bytes) ? 'windows-1252' : encoding).decode(bytes);
}
