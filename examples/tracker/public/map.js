import { isFast } from './sighting.js';
import { createZoom } from './zoom.js';

const { d3 } = window;
const RIPPLES_PER_UPDATE = 6;
const RIPPLE_MS = 1400;
const DETAIL_FROM_ZOOM = 3;
const SPHERE = { type: 'Sphere' };

/** Three stacked canvases: the land and the dots are painted only when they change, and the rings at every frame. */
export function createMap(box, { viewOf, onSelect }) {
  const tip = box.querySelector('#tip');
  const [land, marks, rings] = Array.from(box.querySelectorAll('canvas'), (canvas) => canvas.getContext('2d'));
  const [unzoomed, projection] = [d3.geoNaturalEarth1(), d3.geoNaturalEarth1()];
  const stillness = matchMedia('(prefers-reduced-motion: reduce)');
  const stale = new Set();
  let [width, height, radius] = [0, 0, 2];
  let [view, moving] = [d3.zoomIdentity, false];
  let [sightings, ripples, colours] = [[], [], {}];
  let world;
  let highlighted;
  let selected;

  const pointOf = ({ longitude, latitude }) => projection([longitude, latitude]);
  const colourOf = (sighting) => (isFast(sighting) ? colours.fast : colours.slow);

  /** Runs each of `painters` once, at the next frame. */
  function repaint(...painters) {
    if (stale.size === 0) {
      requestAnimationFrame(() => {
        const due = [...stale];
        stale.clear();
        for (const paint of due) paint();
      });
    }
    for (const painter of painters) stale.add(painter);
  }

  const centreOn = createZoom(rings.canvas, (transform, isMoving) => {
    [view, moving] = [transform, isMoving];
    projection.scale(unzoomed.scale() * view.k).translate(view.apply(unzoomed.translate()));
    pointAt(undefined);
    repaint(paintLand, paintDots, paintRings);
  });

  /** Keeps the zoom, and the place that is in the middle. */
  function layOut() {
    if (box.clientWidth < 40 || box.clientHeight < 40) return;
    const middle = width > 0 ? projection.invert([width / 2, height / 2]) : [0, 0];
    [width, height] = [box.clientWidth, box.clientHeight];
    const style = getComputedStyle(box);
    const names = ['sea', 'grid', 'land', 'border', 'slow', 'fast', 'text'];
    colours = Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`)]));
    for (const layer of [land, marks, rings]) {
      layer.canvas.width = width * devicePixelRatio;
      layer.canvas.height = height * devicePixelRatio;
      layer.scale(devicePixelRatio, devicePixelRatio);
    }
    // biome-ignore format: two corners
    const inset = (by) => [[by, by], [width - by, height - by]];
    unzoomed.fitExtent(inset(10), SPHERE);
    projection.clipExtent(inset(-2));
    radius = Math.max(1.3, width / 480);
    centreOn(unzoomed(middle), view.k);
    // A canvas is blank after a change of size, so this cannot wait for the next frame.
    paintLand();
    paintDots();
  }

  function paintLand() {
    const shapes = view.k >= DETAIL_FROM_ZOOM && !moving ? world?.detailed : world?.coarse;
    const paint = (how, colour, shape) => {
      land.beginPath();
      d3.geoPath(projection, land)(shape);
      land[`${how}Style`] = colour;
      land[how]();
    };
    land.clearRect(0, 0, width, height);
    land.lineWidth = view.k < DETAIL_FROM_ZOOM ? 0.7 : 1.2;
    paint('fill', colours.sea, SPHERE);
    paint('stroke', colours.grid, d3.geoGraticule().step([20, 20])());
    paint('fill', colours.land, shapes?.land);
    paint('stroke', colours.border, shapes?.borders);
    paint('stroke', colours.land, SPHERE);
  }

  function dot(layer, sighting, size, alpha) {
    const [x, y] = pointOf(sighting);
    Object.assign(layer, { fillStyle: colourOf(sighting), globalAlpha: alpha });
    layer.beginPath();
    if (isFast(sighting)) {
      for (const side of [1.5 * size, -1.5 * size]) {
        layer.lineTo(x, y - side);
        layer.lineTo(x + side, y);
      }
    } else layer.arc(x, y, size, 0, 2 * Math.PI);
    layer.fill();
  }

  /** Oldest first, and faintest. */
  function paintDots() {
    marks.clearRect(0, 0, width, height);
    const size = Math.min(radius * (sightings.length < 50 ? 1.8 : 1) * view.k ** 0.3, 6);
    for (let age = sightings.length - 1; age >= 0; age--) dot(marks, sightings[age], size, 0.9 - age / 3500);
  }

  function ring(sighting, size, colour, alpha) {
    Object.assign(rings, { strokeStyle: colour, globalAlpha: alpha, lineWidth: 1.5 });
    rings.beginPath();
    rings.arc(...pointOf(sighting), size, 0, 2 * Math.PI);
    rings.stroke();
  }

  function paintRings() {
    const now = performance.now();
    rings.clearRect(0, 0, width, height);
    ripples = ripples.filter(({ start }) => now - start < RIPPLE_MS);
    for (const { sighting, start } of ripples) {
      const done = (now - start) / RIPPLE_MS;
      if (done > 0) ring(sighting, radius * (1 + 8 * Math.sqrt(done)), colourOf(sighting), 0.8 * (1 - done));
    }
    if (highlighted) ring(highlighted, 9, colours.text, 0.7);
    // The selection has a dot of its own, which stays when newer sightings have taken its place.
    if (selected) dot(rings, selected, 4.5, 1);
    if (selected) for (const size of [9, 12]) ring(selected, size, colours.text, 1);
    if (ripples.length > 0) repaint(paintRings);
  }

  function nearest({ offsetX, offsetY, pointerType }) {
    const distance = (sighting) => {
      const [x, y] = pointOf(sighting);
      return Math.hypot(x - offsetX, y - offsetY);
    };
    const best = d3.least(sightings, distance);
    return best && distance(best) < (pointerType === 'touch' ? 24 : 16) ? best : undefined;
  }

  function highlight(sighting) {
    highlighted = sighting;
    repaint(paintRings);
  }

  function pointAt(sighting) {
    highlight(sighting);
    tip.hidden = !sighting;
    if (!sighting) return;
    const [x, y] = pointOf(sighting);
    tip.replaceChildren(viewOf(sighting));
    tip.style.left = `${Math.max(4, Math.min(x - tip.offsetWidth / 2, width - tip.offsetWidth - 4))}px`;
    tip.style.top = `${y > height / 2 ? y - tip.offsetHeight - 14 : y + 14}px`;
  }

  // A finger cannot hover, so it gets no tooltip: a tap selects.
  d3.select(rings.canvas)
    .on('pointermove', (event) => pointAt(event.pointerType === 'touch' || event.buttons ? undefined : nearest(event)))
    .on('pointerleave', () => pointAt(undefined))
    .on('click', (event) => {
      const sighting = nearest(event);
      if (sighting) onSelect(sighting, rings.canvas);
    });
  new ResizeObserver(layOut).observe(box);
  matchMedia('(prefers-color-scheme: dark)').addEventListener('change', layOut);
  layOut();

  return {
    highlight,
    setWorld(outlines) {
      world = outlines;
      repaint(paintLand);
    },
    select(sighting) {
      selected = sighting;
      repaint(paintRings);
    },
    zoomTo: ({ longitude, latitude }) => centreOn(unzoomed([longitude, latitude]), Math.max(view.k, 8)),
    /** Takes sightings newest first, and those among them that have just arrived. */
    show(all, fresh) {
      sightings = all;
      if (highlighted && !all.includes(highlighted)) pointAt(undefined);
      if (!stillness.matches && !document.hidden) {
        const chosen = fresh.slice(0, RIPPLES_PER_UPDATE);
        ripples.push(...chosen.map((sighting, index) => ({ sighting, start: performance.now() + index * 40 })));
      }
      paintDots();
      repaint(paintRings);
    },
  };
}
