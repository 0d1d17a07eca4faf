import { printable, TagwireError } from '../../errors.js';

const MOST_WARNINGS = 20;

/** A name or a value may be megabytes long, and may hold what steers a terminal. */
function describe(at: string, problem: string): string {
  return printable(`${at}: ${problem.replace(/(\S{200})\S+/g, '$1…')}`);
}

export function refuse(at: string, problem: string): never {
  throw new TagwireError('bad_schema', describe(at, problem));
}

/** What is wrong with a schema that still loads. */
export class Warnings {
  readonly #lines = new Set<string>();

  add(at: string, problem: string): void {
    this.#lines.add(describe(at, problem));
  }

  /** For what breaks a rule of the language and has a clear meaning all the same. */
  tolerate(at: string, problem: string): void {
    this.add(at, `protoc would refuse this: ${problem}`);
  }

  list(): string[] {
    const lines = [...this.#lines];
    const more = lines.splice(MOST_WARNINGS).length;
    return more > 0 ? [...lines, `the schema has ${more} more warnings; correct these to see them`] : lines;
  }
}
