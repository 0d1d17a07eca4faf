// The page asks for /stats again a second after each answer, so a slow browser asks less and nothing queues for it.
import { Chart } from './charts.js';
import { bytes, clock, compact, count, seconds } from './format.js';
import { Rates, totalCloses } from './rates.js';
import { rankOf, setText, showCloses, showFailures, showTypes } from './tables.js';

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const COLOURS = [0, 1, 2, 3, 4, 5].map((index) => `--series-${index}`);
const STATES = {
  live: ['Live', 'good'],
  unready: ['Not ready', 'warn'],
  disconnected: ['Disconnected', 'bad'],
  locked: ['Locked', ''],
};

const byId = (id) => document.getElementById(id);
const rates = new Rates();
const charts = {
  rate: new Chart(byId('rate-chart'), { format: count, axisFormat: compact }),
  time: new Chart(byId('time-chart'), { format: seconds, logarithmic: true }),
  connections: new Chart(byId('connection-chart'), { format: count, axisFormat: compact }),
};
/** The types that have a line in the charts. */
const colours = new Map();
let lastAnswer;
let saveFault = '';

function request(path, signal) {
  const token = sessionStorage.getItem('token');
  return fetch(path, { signal, headers: token === null ? {} : { authorization: `Bearer ${token}` } });
}

function showState(state, notice = '') {
  const [text, tone] = STATES[state];
  document.body.dataset.state = state;
  byId('status').dataset.tone = tone;
  setText(byId('status'), text);
  setText(byId('notice'), notice);
  byId('notice').hidden = notice === '';
}

function showTile(id, value, detail, tone = '') {
  const [, first, second] = byId(id).children;
  byId(id).dataset.tone = tone;
  setText(first, value);
  setText(second, detail);
}

/** The clogged and the busiest types get the colours, and a type keeps its colour while it is among them. */
function assignColours(types) {
  const chosen = types
    .filter((type) => type.received > 0)
    .sort((a, b) => rankOf(b) - rankOf(a) || b.received - a.received)
    .slice(0, COLOURS.length)
    .map((type) => type.name);
  for (const name of colours.keys()) if (!chosen.includes(name)) colours.delete(name);
  for (const name of chosen) {
    const free = COLOURS.find((colour) => ![...colours.values()].includes(colour));
    if (!colours.has(name)) colours.set(name, free);
  }
}

function showCharts(stats, now) {
  const shortName = (name) => name.slice(name.lastIndexOf('.') + 1);
  const drawn = now.types.filter(({ name }) => colours.has(name));
  const linesOf = (field) =>
    drawn.map((type) => {
      const isClear = drawn.every((other) => other === type || shortName(other.name) !== shortName(type.name));
      const label = isClear ? shortName(type.name) : type.name;
      return { key: type.name, label, colour: colours.get(type.name), value: type[field] };
    });
  const others = now.types.filter((type) => type.received > 0 && !colours.has(type.name));
  const rest = others.reduce((total, type) => total + type.receivedRate, 0);
  charts.rate.add(stats.time, [
    ...linesOf('receivedRate'),
    ...(others.length > 0 ? [{ key: '(others)', label: 'other types', colour: '--muted', value: rest }] : []),
    { key: '(failed)', label: 'failed', colour: '--bad', value: now.failed },
  ]);
  charts.time.add(stats.time, linesOf('p99'));
  charts.connections.add(stats.time, [
    { key: 'open', label: 'open', colour: '--accent', value: stats.connections },
    { key: 'closed', label: 'closed/s', colour: '--muted', value: now.closes },
  ]);
}

function show(stats) {
  const now = rates.next(stats);
  const each = (rate, format = count) => (rate === null ? '–' : `${format(rate)}/s`);
  const toneOf = (value, warn, bad) => (value >= bad ? 'bad' : value >= warn ? 'warn' : '');
  const nearness = (used, limit) => toneOf(limit ? used / limit : 0, 0.8, 1);
  const processes = stats.processes === 1 ? '' : ` · ${stats.processes} workers`;
  showState(stats.ready ? 'live' : 'unready', saveFault);
  setText(
    byId('about'),
    `${location.host} · up ${seconds(Math.ceil((stats.time - stats.startTime) / 1000))}${processes}`,
  );

  showTile('received', each(now.received), `${compact(stats.received)} in all · ${each(now.bytes, bytes)}`);
  showTile('failed', each(now.failed), `${compact(stats.failed)} in all`, now.failed > 0 ? 'bad' : '');
  showTile(
    'pending',
    count(stats.pending),
    `${bytes(stats.bufferedBytes)} buffered`,
    nearness(stats.bufferedBytes, stats.maxBufferedBytes),
  );
  const room = stats.maxConnections === null ? '' : `limit ${compact(stats.maxConnections)} · `;
  showTile(
    'connections',
    count(stats.connections),
    `${room}${compact(totalCloses(stats))} closed`,
    nearness(stats.connections, stats.maxConnections),
  );
  showTile('delay', seconds(now.delay), '99th percentile', toneOf(now.delay, 0.1, 1));
  showTile('cpu', now.cpu === null ? '–' : `${Math.round(now.cpu * 100)}%`, `${bytes(stats.residentBytes)} resident`);

  assignColours(now.types);
  showCharts(stats, now);
  showTypes(now.types, colours);
  showFailures(stats);
  showCloses(stats);
}

/** Resolves once a token has been entered. */
async function askForToken() {
  showState('locked');
  byId('wrong-token').hidden = sessionStorage.getItem('token') === null;
  sessionStorage.removeItem('token');
  byId('token').focus();
  await new Promise((resolve) => byId('unlock').addEventListener('submit', resolve, { once: true }));
  sessionStorage.setItem('token', byId('token').value.trim());
  byId('token').value = '';
}

async function fetchStats() {
  try {
    const response = await request('stats', AbortSignal.timeout(PATIENCE_MS));
    if (response.status === 401) return { locked: true };
    if (response.ok) return { stats: await response.json() };
    return { fault: `The server answered with status ${response.status}` };
  } catch (error) {
    return { fault: error.name === 'TimeoutError' ? 'The server is not answering' : 'The server cannot be reached' };
  }
}

async function poll() {
  const { stats, locked, fault } = await fetchStats();
  if (locked) await askForToken();
  setTimeout(poll, locked ? 0 : POLL_MS);
  if (stats) {
    lastAnswer = Date.now();
    show(stats);
    return;
  }
  rates.forget();
  for (const chart of Object.values(charts)) chart.gap();
  const age = lastAnswer === undefined ? '' : ` These figures are from ${clock(lastAnswer)}.`;
  if (fault) showState('disconnected', `${fault}.${age} Trying again every second.`);
}

/** A link cannot carry the token, so what it leads to is fetched and then handed to the browser. */
async function fetchAsFile(path, download) {
  const response = await request(path);
  if (!response.ok) throw new Error(await response.text());
  const link = Object.assign(document.createElement('a'), { href: URL.createObjectURL(await response.blob()) });
  link.download = /filename="(.*)"/.exec(response.headers.get('content-disposition'))?.[1] ?? download;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

async function save(path, name) {
  saveFault = '';
  try {
    await fetchAsFile(path, name);
  } catch (error) {
    saveFault = `Could not get /${path}: ${error.message}`;
    setTimeout(() => {
      saveFault = '';
    }, 10_000);
  }
}

byId('unlock').addEventListener('submit', (event) => event.preventDefault());

byId('profile').addEventListener('click', async ({ target: button }) => {
  const label = button.textContent;
  Object.assign(button, { disabled: true, textContent: 'Recording 10 s…' });
  await save('debug/profile');
  Object.assign(button, { disabled: false, textContent: label });
});

for (const link of document.querySelectorAll('nav a')) {
  link.addEventListener('click', (event) => {
    if (sessionStorage.getItem('token') === null) return;
    event.preventDefault();
    save(link.getAttribute('href'), link.textContent.toLowerCase());
  });
}

poll();
