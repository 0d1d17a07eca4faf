const MOST_ROWS = 40;

const degrees = (value, positive, negative) => `${Math.abs(value).toFixed(2)}°${value < 0 ? negative : positive}`;
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });
const calendar = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium' });

function when(time) {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return time;
  return (Date.now() - date < 86_400_000 ? clock : calendar).format(date);
}

/** Whatever a sender wrote goes in through `textContent`, so it is never markup. */
export function rowOf({ name, description, latitude, longitude, zombieType, time }, country) {
  const row = document.getElementById('row').content.firstElementChild.cloneNode(true);
  const position = `${degrees(latitude, 'N', 'S')} ${degrees(longitude, 'E', 'W')}`;
  row.classList.toggle('fast', zombieType === 'FAST');
  row.querySelector('.name').textContent = name || 'Unnamed';
  row.querySelector('.description').textContent = description ?? '';
  row.querySelector('.place').textContent = country ? `${country} · ${position}` : position;
  row.querySelector('time').textContent = when(time);
  row.title = description ? `${name}: ${description}` : name;
  return row;
}

/** The list beside the map. */
export function createFeed(map) {
  const list = document.getElementById('feed');
  const latest = { all: [], fast: [] };
  const rows = new WeakMap();

  function toggle(id, onChange) {
    const button = document.getElementById(id);
    const pressed = () => button.getAttribute('aria-pressed') === 'true';
    button.addEventListener('click', () => {
      button.setAttribute('aria-pressed', !pressed());
      onChange();
    });
    return pressed;
  }
  const paused = toggle('pause', () => paused() || render());
  const onlyFast = toggle('only-fast', () => {
    map.showOnlyFast(onlyFast());
    render();
  });

  function rowFor(sighting) {
    if (!rows.has(sighting)) {
      const row = rowOf(sighting, map.countryOf(sighting));
      row.addEventListener('pointerenter', () => map.highlight(sighting));
      rows.set(sighting, row);
    }
    return rows.get(sighting);
  }
  const render = () => list.replaceChildren(...(onlyFast() ? latest.fast : latest.all).map(rowFor));
  list.addEventListener('pointerleave', () => map.highlight(undefined));

  return {
    /** Takes sightings newest first. */
    add(sightings, replace) {
      if (sightings.length === 0 && !replace) return;
      const joined = (fresh, old) => fresh.concat(replace ? [] : old).slice(0, MOST_ROWS);
      const fast = sightings.filter(({ zombieType }) => zombieType === 'FAST');
      latest.all = joined(sightings, latest.all);
      latest.fast = joined(fast, latest.fast);
      if (!paused()) render();
    },
  };
}
