const { d3 } = window;
const MOST_ZOOM = 64;
const PAN_PIXELS = 60;

/** d3's zoom on `canvas`, by wheel, drag, pinch, buttons and keys. It calls `onChange(transform, isMoving)`. */
export function createZoom(canvas, onChange) {
  const target = d3.select(canvas);
  const scale = () => d3.zoomTransform(canvas).k;
  let moved = false;
  const zoom = d3.zoom().scaleExtent([1, MOST_ZOOM]).clickDistance(4);
  const usually = zoom.filter();
  zoom
    // With the whole world in view there is nowhere to pan, so one finger scrolls the page.
    .filter((event) => usually(event) && !(event.touches?.length === 1 && scale() === 1))
    .on('zoom', ({ transform }) => {
      moved = true;
      canvas.classList.toggle('zoomed', transform.k > 1);
      onChange(transform, true);
    })
    .on('end', ({ transform }) => {
      if (moved) onChange(transform, false);
      moved = false;
    });
  target.call(zoom);

  const pan = (right, down) => () =>
    zoom.translateBy(target, (-right * PAN_PIXELS) / scale(), (-down * PAN_PIXELS) / scale());
  const zoomIn = () => zoom.scaleBy(target, 2);
  const zoomOut = () => zoom.scaleBy(target, 0.5);
  const reset = () => zoom.transform(target, d3.zoomIdentity);
  const arrows = { ArrowLeft: pan(-1, 0), ArrowRight: pan(1, 0), ArrowUp: pan(0, -1), ArrowDown: pan(0, 1) };
  const keys = { ...arrows, '+': zoomIn, '=': zoomIn, '-': zoomOut, 0: reset };
  target.on('keydown', (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  });
  d3.select('#zoom-in').on('click', zoomIn);
  d3.select('#zoom-out').on('click', zoomOut);
  d3.select('#zoom-reset').on('click', reset);

  /** Puts a point of the unzoomed map in the middle, as far as the map's edges allow. */
  return function centreOn([x, y], k) {
    const { clientWidth: width, clientHeight: height } = canvas;
    // biome-ignore format: two corners
    const extent = [[0, 0], [width, height]];
    const wanted = d3.zoomIdentity.translate(width / 2 - k * x, height / 2 - k * y).scale(k);
    zoom.translateExtent(extent).transform(target, zoom.constrain()(wanted, extent, extent));
  };
}
