import { createFeed } from './feed.js';
import { createMap } from './map.js';

const SILENCE_MS = 5000;
const byId = (id) => document.getElementById(id);
const whole = new Intl.NumberFormat(undefined, { maximumFractionDigits: 0 });

const map = createMap(byId('map'), await (await fetch('world.json')).json());
const feed = createFeed(map);

function setState(state) {
  if (document.body.dataset.state === state) return;
  document.body.dataset.state = state;
  byId('status').textContent = state === 'live' ? 'Live' : 'Disconnected';
  byId('offline').hidden = state === 'live';
  if (state === 'live') return;
  byId('empty').hidden = true;
  byId('rate').textContent = '–';
}

/** `earlier` holds this connection's updates of the last two seconds. The first update replaces what is shown. */
function show({ now, total, fast, sightings }, earlier) {
  const first = earlier.length === 0;
  earlier.push({ now, total, shown: sightings.length });
  while (earlier.length > 2 && now - earlier[0].now > 2000) earlier.shift();
  const arrived = total - earlier[0].total;

  byId('total').textContent = whole.format(total);
  byId('fast').textContent = whole.format(fast);
  byId('rate').textContent = whole.format((arrived * 1000) / Math.max(now - earlier[0].now, 1));
  byId('sampled').hidden = arrived <= earlier.slice(1).reduce((sum, { shown }) => sum + shown, 0);
  byId('empty').hidden = total > 0;
  map.add(sightings, first);
  feed.add(sightings, first);
}

/** A link can die with no error, so silence counts as one. */
function listen() {
  const events = new EventSource('events');
  const earlier = [];
  const retry = () => {
    events.close();
    clearTimeout(silence);
    setState('offline');
    setTimeout(listen, 1000);
  };
  let silence = setTimeout(retry, SILENCE_MS);
  events.onerror = retry;
  events.onmessage = ({ data }) => {
    clearTimeout(silence);
    silence = setTimeout(retry, SILENCE_MS);
    setState('live');
    show(JSON.parse(data), earlier);
  };
}

listen();
