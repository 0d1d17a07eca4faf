import { schema as bundled } from '../gen/index.js';
import { type Direction, infoOf, type MessageClass } from '../schema/message-type.js';
import { packagePath } from '../schema/package-path.js';
import type { Schema } from '../schema/schema.js';
import { DEFAULT_LAYOUT } from '../wire/items.js';
import type { Route } from '../wire/route.js';
import type { WireOptions } from '../wire/wire.js';
import { GROUPS, pick, type Settings } from './settings.js';
import { warn } from './terminal.js';
import { usage } from './usage.js';

/** A schema, and how its messages look on the wire. */
export class Protocol {
  readonly schema: Schema;
  readonly wire: WireOptions;
  /** Whether no schema was named, so that the zombie schema stands in. */
  readonly isSample: boolean;
  readonly #types: Record<Direction, Map<number | string, MessageClass>> = { toServer: new Map(), toClient: new Map() };

  static async load(settings: Settings): Promise<Protocol> {
    const options = pick(settings, GROUPS.Schema);
    if (Object.keys(options).length === 0) return new Protocol(bundled, settings);
    const { loadSchema } = await import('../schema/load.js');
    const proto = options.proto ?? packagePath('tagwire', 'proto', 'kotancode');
    return new Protocol(await loadSchema({ ...options, proto, onWarning: warn }), settings);
  }

  private constructor(schema: Schema, settings: Settings) {
    this.schema = schema;
    this.isSample = settings.proto === undefined;
    const route = this.#routeOf(settings);
    this.wire = { layout: DEFAULT_LAYOUT, ...pick(settings, ['layout', 'resync', 'header']), route };
    for (const type of schema.types) {
      for (const [direction, types] of Object.entries(this.#types)) {
        const id = infoOf(type)[direction as Direction];
        if (id !== undefined) types.set(id, type);
      }
    }
  }

  /** The type that a frame's id or full name stands for. */
  find(key: number | string, direction: Direction): MessageClass | undefined {
    const types = this.#types[direction];
    if (typeof key === 'number' || types.has(key)) return types.get(key);
    try {
      return types.set(key, this.schema.type(`.${key}`)).get(key);
    } catch {
      return undefined;
    }
  }

  /** A type that the user named. */
  type(name: string): MessageClass {
    try {
      return this.schema.type(name);
    } catch (thrown) {
      throw this.isSample ? usage(`${(thrown as Error).message} (the sample schema; give yours with --proto)`) : thrown;
    }
  }

  #routeOf({ message, oneof, envelope }: Settings): Route | undefined {
    const [named, rival] = [message, oneof, envelope].filter((route) => route !== undefined);
    if (rival !== undefined) throw usage('give only one of --message, --oneof and --envelope');
    if (named === undefined) return undefined;
    const isType = (key: string): boolean => ['message', 'oneof', 'envelope', 'outbound'].includes(key);
    const entries = Object.entries(named).map(([key, value]) => [
      key,
      isType(key) ? this.type(value as string) : value,
    ]);
    return Object.fromEntries(entries);
  }
}
