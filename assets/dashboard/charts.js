import { clock } from './format.js';
import uPlot from './uPlot.esm.js';

const HEIGHT = 176;
const SHORTEST_SPAN = 30;
const LONGEST_SPAN = 300;

const colourOf = (variable) => getComputedStyle(document.documentElement).getPropertyValue(variable).trim();

/** Lines over the last five minutes. It shows its card's empty text until some value is above 0. */
export class Chart {
  #box;
  #format;
  #axisFormat;
  #logarithmic;
  #points = [];
  #lines = [];
  #plot;

  constructor(card, { format, axisFormat = format, logarithmic = false }) {
    this.#box = card.querySelector('.plot');
    this.#format = format;
    this.#axisFormat = axisFormat;
    this.#logarithmic = logarithmic;
    new ResizeObserver(() => this.#plot?.setSize(this.#size())).observe(card);
    matchMedia('(prefers-color-scheme: dark)').addEventListener('change', () => this.#plot?.redraw(false, true));
  }

  /** `lines` are `{ key, label, colour, value }`, where `colour` names a CSS variable. */
  add(time, lines) {
    this.#push(time / 1000, new Map(lines.map(({ key, value }) => [key, value])));
    const outline = (list) => JSON.stringify(list.map(({ key, colour }) => [key, colour]));
    if (outline(lines) !== outline(this.#lines)) {
      this.#plot?.destroy();
      this.#plot = undefined;
    }
    this.#lines = lines;
    const columns = lines.map(({ key }) => this.#points.map(({ values }) => values.get(key) ?? null));
    const data = [this.#points.map((point) => point.time), ...columns];
    const hasData = columns.some((column) => column.some((value) => value > 0));
    this.#box.querySelector('.empty').hidden = hasData;
    this.#box.querySelector('.uplot')?.toggleAttribute('hidden', !hasData);
    if (this.#plot) this.#plot.setData(data);
    else if (hasData) this.#plot = new uPlot(this.#options(), data, this.#box);
  }

  /** Breaks the lines, where nothing is known. */
  gap() {
    const last = this.#points.at(-1);
    if (last?.values.size > 0) this.#push(last.time + 0.001, new Map());
  }

  #push(time, values) {
    this.#points = this.#points.filter((point) => point.time < time && point.time >= time - LONGEST_SPAN);
    this.#points.push({ time, values });
  }

  #size() {
    return { width: this.#box.clientWidth, height: HEIGHT };
  }

  #options() {
    const axis = {
      stroke: () => colourOf('--muted'),
      font: `11px ${getComputedStyle(document.body).fontFamily}`,
      ticks: { show: false },
      grid: { stroke: () => colourOf('--line'), width: 1 },
    };
    const y = this.#logarithmic
      ? {
          distr: 3,
          range: (_, min, max) => [
            10 ** Math.floor(Math.log10(min ?? 1e-6)),
            10 ** Math.floor(Math.log10(max ?? 1e-6) + 1),
          ],
        }
      : { range: (_, __, max) => [0, Math.max(4, (max ?? 0) * 1.15)] };
    // Powers of ten alone, and no more of them than have room.
    const decades = (_, __, min, max) => {
      const [low, high] = [min, max].map((value) => Math.round(Math.log10(value)));
      const step = Math.ceil((high - low) / 5);
      return Array.from({ length: Math.floor((high - low) / step) + 1 }, (_, index) => 10 ** (low + index * step));
    };
    return {
      ...this.#size(),
      padding: [8, 26, 0, 0],
      cursor: { y: false, drag: { x: false } },
      legend: { markers: { width: 0, fill: (_, index) => `var(${this.#lines[index - 1].colour})` } },
      scales: { x: { range: (_, min, max) => [Math.min(min, max - SHORTEST_SPAN), max] }, y },
      axes: [
        {
          ...axis,
          size: 28,
          gap: 9,
          space: 66,
          grid: { show: false },
          values: (_, times) => times.map((time) => clock(time * 1000)),
        },
        {
          ...axis,
          size: 56,
          ...(this.#logarithmic && { splits: decades, filter: (_, values) => values }),
          values: (_, values) => values.map((value) => this.#axisFormat(value)),
        },
      ],
      series: [
        {},
        ...this.#lines.map(({ label, colour }) => ({
          label,
          width: 1.75,
          stroke: () => colourOf(colour),
          fill: this.#logarithmic ? undefined : () => `${colourOf(colour)}14`,
          points: { show: false },
          // Away from the pointer, the legend gives the newest value.
          value: (plot, value, series, index) => this.#format(index === null ? plot.data[series].at(-1) : value),
        })),
      ],
    };
  }
}
