import { TagwireError } from '../errors.js';
import type { LayoutItem } from './items.js';

/** The value of a big-endian or little-endian item. */
export function readFixed(view: DataView, at: number, { form, width }: LayoutItem): number {
  if (width === 4) return view.getUint32(at, form === 'le');
  if (width === 2) return view.getUint16(at, form === 'le');
  return width === 1 ? view.getUint8(at) : readOddWidth(view, at, width, form === 'le');
}

function readOddWidth(view: DataView, at: number, width: number, isLittle: boolean): number {
  let value = 0;
  for (let count = 0; count < width; count++) {
    value = value * 256 + view.getUint8(at + (isLittle ? width - 1 - count : count));
  }
  return value;
}

/** Returns where the item ends. Throws `bad_message` for a value that does not fit. */
export function writeItem(view: DataView, at: number, item: LayoutItem, value: number): number {
  if (!(Number.isInteger(value) && value >= 0 && value <= item.largest)) misfit(item, value);
  const { form, width, bytes } = item;
  if (form === 'varint') {
    for (; value > 127; value >>>= 7) view.setUint8(at++, value | 128);
    view.setUint8(at, value);
    return at + 1;
  }
  for (let count = 0; count < width; count++) {
    const place = form === 'le' ? count : width - 1 - count;
    view.setUint8(at + place, form === 'bytes' ? bytes[place] : form === 'ascii' ? 48 + (value % 10) : value);
    value = Math.floor(form === 'ascii' ? value / 10 : value / 256);
  }
  return at + width;
}

function misfit({ text, largest }: LayoutItem, value: unknown): never {
  const shown = typeof value === 'number' ? value : `a ${typeof value}`;
  throw new TagwireError('bad_message', `the header's ${text} holds 0 to ${largest}, not ${shown}`);
}
