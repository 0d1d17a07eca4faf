import { ALLOWANCE } from '../dispatch/byte-budget.js';
import { DEFAULT_LAYOUT } from '../framing/items.js';
import { layoutOf } from '../framing/layout.js';
import { FrameReader } from '../framing/reader.js';
import { CALL_OVERHEAD } from './control.js';
import type { Wire } from './wire.js';

/** What a link has in place of a reader between frames. Nothing is ever pushed to it. */
export const EMPTY_READER = new FrameReader(layoutOf(DEFAULT_LAYOUT), 0);

const pools = new WeakMap<Wire, ReaderPool>();

/** Empty readers are all alike, so the links of one wire share them: idle links are lighter, and the reader stays in cache. */
export class ReaderPool {
  readonly #wire: Wire;
  readonly #maxFrameBytes: number;
  #spare: FrameReader | undefined = undefined;

  private constructor(wire: Wire, maxFrameBytes: number) {
    this.#wire = wire;
    this.#maxFrameBytes = maxFrameBytes;
  }

  /** A wire belongs to one server or client, and so has one limit. */
  static of(wire: Wire, maxFrameBytes: number): ReaderPool {
    const pool = pools.get(wire) ?? new ReaderPool(wire, maxFrameBytes);
    pools.set(wire, pool);
    return pool;
  }

  take(): FrameReader {
    const reader = this.#spare ?? this.#wire.createReader(this.#maxFrameBytes);
    this.#spare = undefined;
    reader.allowance = ALLOWANCE;
    reader.controlSlack = this.#wire.control ? CALL_OVERHEAD : 0;
    return reader;
  }

  giveBack(empty: FrameReader): void {
    this.#spare = empty;
  }
}
