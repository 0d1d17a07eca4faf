// Names, codes and causes can come from a peer, so they reach the page only as `textContent`.
import { ago, count, seconds } from './format.js';

/** A handler that has run this long is called stuck. */
const STUCK_MS = 10_000;
/** A type is behind once more than this, and more than a second's work, waits outside its channel. */
const LEAST_BACKLOG = 16;

/** Leaves equal text alone, so that a selection survives the next update. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const keys = new WeakMap();

/** Makes `list` hold a row for each item, reusing the row that has the item's key. */
function showRows(list, templateId, items, keyOf, fill) {
  const wanted = new Set(items.map(keyOf));
  for (const row of [...list.children]) if (!wanted.has(keys.get(row))) row.remove();
  const rows = new Map(Array.from(list.children, (row) => [keys.get(row), row]));
  for (const [index, item] of items.entries()) {
    const row = rows.get(keyOf(item)) ?? document.getElementById(templateId).content.firstElementChild.cloneNode(true);
    keys.set(row, keyOf(item));
    fill(row.children, item);
    if (list.children[index] !== row) list.insertBefore(row, list.children[index] ?? null);
  }
  list.closest('section').querySelector('.empty').hidden = items.length > 0;
}

function setBar(bar, share) {
  bar.firstElementChild.style.width = share > 0 ? `${Math.max(3, Math.min(100, share * 100))}%` : '0';
}

function setFill(cell, used, limit, fullTone) {
  const [bar, label] = cell.firstElementChild.children;
  const share = limit ? used / limit : 0;
  setBar(bar, share);
  bar.dataset.tone = share >= 1 ? fullTone : share >= 0.75 ? 'warn' : '';
  setText(label, `${count(used)} / ${limit === null ? '∞' : count(limit)}`);
}

/** The worst thing that is true of a type. A higher rank is listed first. */
function stateOf({ waiting, queued, capacity, oldestTaskMs, failedRate, handledRate, pending, busy }) {
  // A message that waits for an earlier one of its connection is in no channel, so a slow type can leave its own empty.
  const isBehind = pending - queued - busy > Math.max(LEAST_BACKLOG, handledRate);
  if (waiting > 0) return { rank: 3, tone: 'bad', text: `Full, ${count(waiting)} paused` };
  if (queued > 0 && queued >= (capacity ?? Infinity)) return { rank: 3, tone: 'bad', text: 'Full' };
  if (oldestTaskMs >= STUCK_MS) return { rank: 2, tone: 'bad', text: 'Stuck task' };
  if (queued > (capacity ?? Infinity) / 2) return { rank: 1, tone: 'warn', text: 'Filling' };
  if (isBehind && busy > 0) return { rank: 1, tone: 'warn', text: 'Backed up' };
  if (isBehind) return { rank: 0, tone: '', text: 'Waiting its turn' };
  if (failedRate > handledRate / 20) return { rank: 0, tone: 'warn', text: 'Failing' };
  if (handledRate > 0) return { rank: 0, tone: 'good', text: 'Flowing' };
  return { rank: 0, tone: '', text: pending > 0 ? 'Working' : 'Idle' };
}

export const rankOf = (type) => stateOf(type).rank;

export function showTypes(types, colours) {
  const sorted = types.toSorted((a, b) => rankOf(b) - rankOf(a));
  document.querySelector('#types table').hidden = types.length === 0;
  const fill = ([name, state, channel, tasks, ...figures], type) => {
    const colour = colours.get(type.name);
    name.firstElementChild.style.setProperty('--swatch', colour ? `var(${colour})` : '');
    setText(name.lastElementChild, type.name);
    const { tone, text } = stateOf(type);
    state.dataset.tone = tone;
    setText(state.firstElementChild, text);
    setFill(channel, type.queued, type.capacity, 'bad');
    setFill(tasks, type.busy, type.concurrency, 'warn');
    // An age is known only to the second.
    const oldest =
      type.busy === 0 ? '–' : type.oldestTaskMs < 1000 ? '< 1 s' : seconds(Math.floor(type.oldestTaskMs / 1000));
    const texts = [
      ...[type.pending, type.handledRate, type.failedRate].map(count),
      ...[type.median, type.p99].map(seconds),
      oldest,
    ];
    for (const [index, cell] of figures.entries()) setText(cell, texts[index]);
  };
  showRows(document.querySelector('#types tbody'), 'type-row', sorted, (type) => type.name, fill);
}

export function showFailures({ recentFailures, time: now }) {
  const keyOf = ({ kind, type, code }) => JSON.stringify([kind, type, code]);
  // Kinds that are happening now keep a fixed order, or they would swap places under the reader every second.
  const ageOf = ({ time }) => Math.max(5000, now - time);
  const sorted = recentFailures.toSorted((a, b) => ageOf(a) - ageOf(b) || keyOf(b).localeCompare(keyOf(a)));
  showRows(
    document.querySelector('#failures ul'),
    'failure-row',
    sorted,
    keyOf,
    ([code, what, meta, cause], failure) => {
      const isClose = failure.kind === 'connection';
      code.dataset.tone = now - failure.time > 60_000 ? '' : isClose ? 'warn' : 'bad';
      setText(code, failure.code);
      setText(what, isClose ? 'connection closed' : (failure.type ?? 'unknown type'));
      const times = failure.count === 1 ? 'once' : `${count(failure.count)} times`;
      setText(meta, `${times} · ${failure.peer} · ${ago(now - failure.time)}`);
      setText(cause, failure.cause);
    },
  );
}

export function showCloses({ closes }) {
  const sorted = Object.entries(closes).sort(([, a], [, b]) => b - a);
  const fill = ([name, bar, total], [reason, times]) => {
    setText(name, reason);
    setBar(bar, times / sorted[0][1]);
    setText(total, count(times));
  };
  showRows(document.querySelector('#closes ul'), 'close-row', sorted, ([reason]) => reason, fill);
}
