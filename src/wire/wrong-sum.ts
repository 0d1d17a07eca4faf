import { peerError, type TagwireError } from '../errors.js';
import { ALGORITHMS, algorithmOf, sumOf } from './checksums.js';
import { readFixed } from './integers.js';
import type { Checksum, LayoutItem } from './items.js';
import { type Layout, starts, type WrongSum } from './layout.js';

/** Trying every checksum on a frame may sum this many bytes. */
const MOST_SUMMED = 8 * 1024 * 1024;

/** How a layout string says that the checksum at `index` covers some items. */
export function rangeText(items: readonly LayoutItem[], index: number, first: number, last: number): string {
  if (first === 0 && last === index - 1) return '';
  return first === last ? `@${items[first].name}` : `@${items[first].name}..${items[last].name}`;
}

/** The item that would fit the frame whose header has just been read: the one that differs least from what was given. */
function findFit({ items }: Layout, given: Checksum, view: DataView, end: number): string | undefined {
  const { index } = given;
  const item = items[index];
  const forms = item.width === 1 ? [item.form] : ([item.form, item.form === 'be' ? 'le' : 'be'] as const);
  const values = forms.map((form) => readFixed(view, starts[index], { ...item, form }));
  let best: string | undefined;
  let [fewest, summed] = [4, 0];
  for (let first = 0; first < items.length; first++) {
    for (let last = first; last < items.length && (last < index || first > index); last++) {
      const [from, to] = [starts[first], starts[last + 1]];
      for (const name of from < to && to <= end ? ALGORITHMS : []) {
        const algorithm = algorithmOf(name);
        if (algorithm.width !== given.algorithm.width || summed + to - from > MOST_SUMMED) continue;
        summed += to - from;
        const order = values.indexOf(sumOf(algorithm, view, from, to));
        const isSameRange = first === given.first && last === given.last;
        const changes = order + Number(algorithm !== given.algorithm) + Number(!isSameRange);
        if (order < 0 || changes >= fewest) continue;
        const integer = `u${8 * item.width}${item.width > 1 ? forms[order] : ''}`;
        [fewest, best] = [changes, `${item.name}:${integer}=${name}${rangeText(items, index, first, last)}`];
      }
    }
  }
  return best;
}

/** The error for a checksum that `findWrongSum` has just given. */
export function wrongSum(
  layout: Layout,
  wrong: WrongSum,
  view: DataView,
  end: number,
  seeksFit: boolean,
): TagwireError {
  const item = layout.items[wrong.index];
  const held = readFixed(view, starts[wrong.index], item);
  const hex = (value: number): string => `0x${value.toString(16).padStart(2 * item.width, '0')}`;
  const fit = seeksFit ? findFit(layout, wrong, view, end) : undefined;
  const advice = fit === undefined ? '' : `; ${fit} would fit this frame`;
  return peerError('bad_checksum', `${item.text} holds ${hex(held)}, and the bytes give ${hex(wrong.value)}${advice}`);
}
