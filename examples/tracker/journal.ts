import { type FileHandle, mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';

/** A file of JSON lines that only grows. It takes one writer, and one `append` at a time. */
export class Journal {
  readonly #file: FileHandle;
  /** Where the last whole record ends. Anything past it was never confirmed. */
  #end = 0;
  #size = 0;
  #lacksNewline = false;

  private constructor(file: FileHandle) {
    this.#file = file;
  }

  /** Opens or creates the file, and gives each record to `restore`, which throws if it is not a good one. */
  static async open(path: string, restore: (record: unknown) => void): Promise<Journal> {
    await mkdir(dirname(path), { recursive: true });
    const journal = new Journal(await open(path, 'a+'));
    try {
      await journal.#replay(restore);
      // A new file's name is on disk only once its folder has been synced. Windows has no such call.
      if (process.platform !== 'win32') {
        const folder = await open(dirname(path));
        await folder.sync().finally(() => folder.close());
      }
      return journal;
    } catch (error) {
      await journal.close();
      throw error;
    }
  }

  /** Whether the file ends in part of a record, which the next `append` removes. */
  get torn(): boolean {
    return this.#size > this.#end;
  }

  async #replay(restore: (record: unknown) => void): Promise<void> {
    let number = 0;
    const take = (line: Buffer, last = false): void => {
      const text = line.toString().trim();
      number++;
      this.#size += line.length;
      try {
        if (text !== '') restore(JSON.parse(text));
        this.#end += line.length;
        this.#lacksNewline = last;
      } catch (cause) {
        // A crash leaves the start of a record, or zeros. Any other damage is for a person to judge.
        if (last && cause instanceof SyntaxError && '{\0'.includes(text[0]) && !text.includes('\r')) return;
        const what =
          cause instanceof SyntaxError ? 'is not one JSON record in UTF-8, ended by LF' : (cause as Error).message;
        throw new Error(`line ${number} ${what}`, { cause });
      }
    };
    let rest = Buffer.alloc(0);
    for await (const chunk of this.#file.createReadStream({ start: 0, autoClose: false, highWaterMark: 1 << 20 })) {
      rest = Buffer.concat([rest, chunk]);
      for (let end = rest.indexOf(10) + 1; end > 0; end = rest.indexOf(10) + 1) {
        take(rest.subarray(0, end));
        rest = rest.subarray(end);
      }
    }
    if (rest.length > 0) take(rest, true);
  }

  /** Resolves once the records are on disk. After a failure, such as a full disk, it can be called again. */
  async append(records: object[]): Promise<void> {
    const lines = records.map((record) => `${JSON.stringify(record)}\n`).join('');
    const bytes = Buffer.from(this.#lacksNewline ? `\n${lines}` : lines);
    if ((await this.#file.stat()).size !== this.#size) {
      throw new Error('another program has changed the data file; give each its own (--data), and restart');
    }
    if (this.torn) await this.#cutTail();
    try {
      await this.#file.appendFile(bytes);
      await this.#file.datasync();
    } catch (error) {
      await this.#cutTail();
      throw error;
    }
    this.#size = this.#end += bytes.length;
    this.#lacksNewline = false;
  }

  async #cutTail(): Promise<void> {
    await this.#file.truncate(this.#end);
    this.#size = this.#end;
  }

  close(): Promise<void> {
    return this.#file.close();
  }
}
