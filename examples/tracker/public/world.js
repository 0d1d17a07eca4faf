const { countryCoder, d3, topojson } = window;
const RETRY_MS = 2000;

async function fetchShapes(url) {
  const world = await d3.json(url, { signal: AbortSignal.timeout(60_000) });
  return {
    land: topojson.feature(world, world.objects.land),
    borders: topojson.mesh(world, world.objects.countries, (a, b) => a !== b),
  };
}

/** Resolves with a coarse and a detailed outline of the world, after as many tries as that takes. */
export async function loadWorld(onFailure) {
  for (;;) {
    try {
      const [coarse, detailed] = await Promise.all(['world.json', 'world-detail.json'].map(fetchShapes));
      return { coarse, detailed };
    } catch {
      onFailure();
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

/**
 * Returns a function that names a sighting's country. An outline made for drawing puts border towns on the wrong side,
 * so the name comes from country-coder. Its borders run far out to sea, so a point away from land gets no name.
 */
export function createCountryFinder(land) {
  const [width, height] = [1440, 720];
  const mask = new OffscreenCanvas(width, height).getContext('2d', { willReadFrequently: true });
  const projection = d3.geoEquirectangular().fitSize([width, height], { type: 'Sphere' }).precision(0);
  d3.geoPath(projection, mask)(land);
  mask.lineJoin = 'bevel';
  mask.fill();
  mask.stroke();
  return ({ longitude, latitude }) => {
    const [x, y] = projection([longitude, latitude]);
    if (mask.getImageData(Math.min(x, width - 1), Math.min(y, height - 1), 1, 1).data[3] === 0) return undefined;
    const find = (level) => countryCoder?.feature([longitude, latitude], { level })?.properties;
    // A territory with a code of its own, such as Greenland, is better known than the state that it belongs to.
    const territory = find('territory');
    return (territory?.iso1A2 && territory.isoStatus !== 'excRes' ? territory : find('country'))?.nameEn;
  };
}
