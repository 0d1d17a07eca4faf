import { rowOf } from './feed.js';

const { d3, topojson } = window;
const MOST_DOTS = 2000;
const RIPPLES_PER_UPDATE = 6;
const RIPPLE_MS = 1400;
const SPHERE = { type: 'Sphere' };

/** Three stacked canvases: the land and the dots are painted only when they change, and the rings at every frame. */
export function createMap(box, world) {
  const tip = box.querySelector('#tip');
  const [land, marks, rings] = Array.from(box.querySelectorAll('canvas'), (canvas) => canvas.getContext('2d'));
  const countries = topojson.feature(world, world.objects.countries).features;
  const bounds = countries.map(d3.geoBounds);
  const borders = topojson.mesh(world, world.objects.countries, (a, b) => a !== b);
  const projection = d3.geoNaturalEarth1();
  const stillness = matchMedia('(prefers-reduced-motion: reduce)');
  let [width, height, radius] = [0, 0, 2];
  let due = false;
  let colours = {};
  let dots = [];
  let ripples = [];
  let onlyFast = false;
  let highlighted;

  function dotOf(sighting) {
    const [x, y] = projection([sighting.longitude, sighting.latitude]);
    return { sighting, x, y, kind: sighting.zombieType === 'FAST' ? 'fast' : 'slow' };
  }
  const isShown = ({ kind }) => !onlyFast || kind === 'fast';

  function countryOf({ longitude, latitude }) {
    // West is the greater where a country spans the date line.
    const between = (west, east) =>
      west <= east ? longitude >= west && longitude <= east : longitude >= west || longitude <= east;
    const mayHold = ([[west, south], [east, north]]) => latitude >= south && latitude <= north && between(west, east);
    return countries.find((each, index) => mayHold(bounds[index]) && d3.geoContains(each, [longitude, latitude]))
      ?.properties.name;
  }

  function layOut() {
    [width, height] = [box.clientWidth, box.clientHeight];
    if (width < 40 || height < 40) return;
    const style = getComputedStyle(box);
    const names = ['sea', 'grid', 'land', 'border', 'slow', 'fast', 'text'];
    colours = Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`)]));
    for (const layer of [land, marks, rings]) {
      layer.canvas.width = width * devicePixelRatio;
      layer.canvas.height = height * devicePixelRatio;
      layer.scale(devicePixelRatio, devicePixelRatio);
    }
    projection.fitExtent(
      [
        [10, 10],
        [width - 10, height - 10],
      ],
      SPHERE,
    );
    radius = Math.max(1.3, width / 480);
    const paint = (how, colour, shape) => {
      land.beginPath();
      d3.geoPath(projection, land)(shape);
      land[`${how}Style`] = colour;
      land[how]();
    };
    land.lineWidth = 0.7;
    paint('fill', colours.sea, SPHERE);
    paint('stroke', colours.grid, d3.geoGraticule().step([20, 20])());
    paint('fill', colours.land, topojson.feature(world, world.objects.land));
    paint('stroke', colours.border, borders);
    paint('stroke', colours.land, SPHERE);
    dots = dots.map(({ sighting }) => dotOf(sighting));
    ripples = [];
    paintDots();
  }

  /** Oldest first, and faintest. */
  function paintDots() {
    marks.clearRect(0, 0, width, height);
    const size = dots.length < 50 ? radius * 1.8 : radius;
    for (let age = dots.length - 1; age >= 0; age--) {
      const { x, y, kind } = dots[age];
      if (!isShown(dots[age])) continue;
      marks.globalAlpha = 0.9 - (0.75 * age) / MOST_DOTS;
      marks.fillStyle = colours[kind];
      marks.beginPath();
      if (kind === 'slow') marks.arc(x, y, size, 0, 2 * Math.PI);
      else
        for (const [right, down] of [
          [0, -1],
          [1, 0],
          [0, 1],
          [-1, 0],
        ])
          marks.lineTo(x + right * size * 1.5, y + down * size * 1.5);
      marks.fill();
    }
    redraw();
  }

  function ring({ x, y }, size, colour, alpha) {
    Object.assign(rings, { strokeStyle: colour, globalAlpha: alpha, lineWidth: 1.5 });
    rings.beginPath();
    rings.arc(x, y, size, 0, 2 * Math.PI);
    rings.stroke();
  }

  function redraw() {
    if (due) return;
    due = true;
    requestAnimationFrame(() => {
      const now = performance.now();
      due = false;
      rings.clearRect(0, 0, width, height);
      ripples = ripples.filter(({ start }) => now - start < RIPPLE_MS);
      for (const { dot, start } of ripples) {
        const progress = (now - start) / RIPPLE_MS;
        if (progress > 0) ring(dot, radius * (1 + 8 * Math.sqrt(progress)), colours[dot.kind], 0.8 * (1 - progress));
      }
      if (highlighted) ring(dotOf(highlighted), radius + 6, colours.text, 1);
      if (ripples.length > 0) redraw();
    });
  }

  function highlight(sighting) {
    highlighted = sighting;
    redraw();
  }

  function pointAt({ offsetX, offsetY }) {
    const distance = ({ x, y }) => Math.hypot(x - offsetX, y - offsetY);
    const dot = d3.least(
      dots.filter((each) => isShown(each) && distance(each) < 16),
      distance,
    );
    highlight(dot?.sighting);
    tip.hidden = !dot;
    if (!dot) return;
    tip.replaceChildren(rowOf(dot.sighting, countryOf(dot.sighting)));
    tip.style.left = `${Math.max(4, Math.min(dot.x - tip.offsetWidth / 2, width - tip.offsetWidth - 4))}px`;
    tip.style.top = `${dot.y > height / 2 ? dot.y - tip.offsetHeight - 14 : dot.y + 14}px`;
  }

  rings.canvas.addEventListener('pointermove', pointAt);
  rings.canvas.addEventListener('pointerdown', pointAt);
  rings.canvas.addEventListener('mouseleave', () => {
    tip.hidden = true;
    highlight(undefined);
  });
  new ResizeObserver(layOut).observe(box);
  matchMedia('(prefers-color-scheme: dark)').addEventListener('change', layOut);

  return {
    countryOf,
    highlight,
    showOnlyFast(only) {
      onlyFast = only;
      paintDots();
    },
    /** Takes sightings newest first. */
    add(sightings, replace) {
      if (sightings.length === 0 && !replace) return;
      const fresh = sightings.map(dotOf);
      dots = fresh.concat(replace ? [] : dots).slice(0, MOST_DOTS);
      if (!replace && !stillness.matches && !document.hidden) {
        const chosen = fresh.filter(isShown).slice(0, RIPPLES_PER_UPDATE);
        ripples.push(...chosen.map((dot, index) => ({ dot, start: performance.now() + index * 40 })));
      }
      paintDots();
    },
  };
}
