import type { SecureContextOptions } from 'node:tls';
import { TagwireError } from '../../errors.js';

/** Node reads an empty `ca` as "trust every public authority", and a path as "trust nobody". */
export function checkAuthority(ca: SecureContextOptions['ca']): void {
  if (ca === undefined) return;
  const texts = [ca].flat().map((each) => (each instanceof Uint8Array ? Buffer.from(each) : each)?.toString() ?? '');
  if (texts.length > 0 && texts.every((text) => /-----BEGIN [A-Z\d ]*CERTIFICATE-----/.test(text))) return;
  throw new TagwireError(
    'bad_option',
    'tls.ca must hold certificates as PEM text; read the file, and give its content',
  );
}
