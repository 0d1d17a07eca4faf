import type { Duplex } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { OpenCalls } from '../../../connection/open-calls.js';
import { printable, TagwireError } from '../../../errors.js';
import { Cancel, Closing } from '../../../gen/index.js';
import { addressOf, showAddress } from '../../../platform/node/address.js';
import { dialerOf } from '../../../platform/node/dial.js';
import { CANCEL, CLOSING, controlFrame, decode, GO_AWAY } from '../../../wire/control.js';
import type { Wire } from '../../../wire/wire.js';
import { type DissectedFrame, Dissector } from '../../inspect/dissector.js';
import type { Protocol } from '../../options/protocol.js';
import { GROUPS, pick, type Settings } from '../../options/settings.js';
import { clientTlsOf } from '../../options/tls.js';
import type { Stdout } from '../../output/stdout.js';
import { count, say } from '../../output/terminal.js';

export const USUAL_TIMEOUT_MS = 10_000;
/** Calls that may be unanswered at once. It bounds this process's memory, and what a lost connection leaves in doubt. */
const WINDOW = 4096;
const LINGER_MS = 1000;

/**
 * `send`'s connection. To confirm, each message goes in a `Call`, since a `Flushed` names only 16 failures and would
 * not say which message a reply is for. Whatever the server sends is printed, asked for or not.
 */
export class Exchange {
  readonly peer: string;
  handled = 0;
  failed = 0;
  /** Frames from the server that could not be read. */
  unreadable = 0;
  /** Where each unanswered call came from, oldest first. */
  readonly open = new OpenCalls<string>();
  /** Declared replies to plain frames that have not come. */
  owed = 0;

  readonly #settings: Settings;
  readonly #output: Stdout;
  readonly #source: string;
  readonly #dissector: Dissector;
  readonly #timeoutMs: number;
  #stream: Duplex | undefined = undefined;
  #error: Error | undefined = undefined;
  #ended = false;
  #goingAway = false;
  /** What the server gave as its reason to close. */
  #closing: string | undefined = undefined;
  /** The open calls that have had a result and go on. */
  readonly #streams = new Set<number>();
  #cancelled = false;
  #paused = false;
  #progress = 0;
  #wake: () => void = () => {};
  #onLost: (() => void) | undefined = undefined;

  constructor(protocol: Protocol, wire: Wire, settings: Settings, output: Stdout, source: string) {
    this.peer = showAddress(addressOf(pick(settings, GROUPS.Address)));
    this.#settings = settings;
    this.#output = output;
    this.#source = source;
    this.#dissector = new Dissector(protocol, 'toClient', settings, wire);
    this.#timeoutMs = settings.timeoutMs ?? USUAL_TIMEOUT_MS;
  }

  async #connect(): Promise<Duplex> {
    const dial = dialerOf(addressOf(pick(this.#settings, GROUPS.Address)), clientTlsOf(this.#settings));
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(new Error(`no answer within ${this.#timeoutMs} ms`)), this.#timeoutMs);
    const stream = await dial(late.signal).finally(() => clearTimeout(timer));
    const onEnd = (error?: unknown): void => {
      if (error instanceof Error) this.#error ??= error;
      if (!this.#ended) this.#read(undefined);
      this.#ended = true;
      this.#wake();
      if (this.open.size > 0 || this.#error) this.#onLost?.();
    };
    const wake = (): void => {
      this.#progress++;
      this.#wake();
    };
    stream.on('data', (bytes) => this.#read(bytes)).on('drain', wake);
    return stream.on('finish', wake).on('end', onEnd).on('error', onEnd).on('close', onEnd);
  }

  #read(bytes: Buffer | undefined): void {
    const dissector = this.#dissector;
    const earlier = dissector.failure;
    for (const packet of bytes ? dissector.push(bytes) : dissector.end()) this.#take(packet);
    if (dissector.failure && !earlier) {
      this.unreadable++;
      say(`${this.peer} sent bytes that make no frame: ${dissector.failure.error}`, 'error');
    }
    if (this.#output.full && !this.#paused) {
      this.#paused = true;
      this.#stream?.pause();
      void this.#output.flushed().then(() => {
        this.#paused = false;
        this.#progress++;
        this.#stream?.resume();
      });
    }
    this.#wake();
  }

  #take(packet: DissectedFrame): void {
    const { result, call = 0 } = packet;
    if (packet.isControl && packet.key === GO_AWAY) this.#goingAway = true;
    else if (packet.isControl && packet.key === CLOSING) this.#noteClosing(packet);
    else if (result?.hasReply !== false) {
      const line = this.#dissector.describe({ ...packet, call: undefined }, { peer: this.peer });
      if (this.owed > 0 && result === undefined) this.#progress++;
      this.owed = Math.max(0, this.owed - 1);
      if (line.code !== undefined) this.unreadable++;
      if (!this.#settings.quiet) this.#output.print(line);
    }
    if (result !== undefined) this.#progress++;
    const place = this.open.get(call);
    if (result === undefined || place === undefined) return;
    if (result.more) {
      this.#streams.add(call);
      return;
    }
    this.open.delete(call);
    this.#streams.delete(call);
    if (this.#cancelled && result.error?.code === 'cancelled') return;
    if (result.error === undefined) this.handled++;
    else {
      this.failed++;
      say(`${this.#source}, ${place}: ${printable(`${result.error.code}: ${result.error.message}`)}`, 'error');
    }
  }

  #noteClosing(packet: DissectedFrame): void {
    try {
      const { code = '', message = '' } = decode(Closing, packet).reason ?? {};
      this.#closing = printable(message === '' ? code : `${code}: ${message}`);
    } catch {
      this.unreadable++;
    }
  }

  /** Cancels the open calls, and gives their streams a moment to end. */
  async cancel(): Promise<void> {
    this.#cancelled = true;
    for (const callId of this.open.keys()) this.#stream?.write(controlFrame(CANCEL, Cancel, { callId }));
    const deadline = performance.now() + LINGER_MS;
    while (this.#streams.size > 0 && !this.#ended && performance.now() < deadline) await delay(5);
  }

  /**
   * Waits for a state, for as long as `sign` changes every `ms`: by default, as long as answers come or bytes leave,
   * so that a server's heartbeats do not keep it waiting. Time spent on stdout does not count.
   */
  async #until(reached: () => boolean, ms: number, sign = (): number => this.#progress): Promise<boolean> {
    let [seen, deadline] = [sign(), performance.now() + ms];
    while (!reached()) {
      // A stream may be quiet for as long as it likes.
      const isStreaming = this.#streams.size > 0 && this.#streams.size === this.open.size;
      const isPatient = isStreaming && this.#settings.timeoutMs === undefined;
      if (sign() !== seen || this.#paused || isPatient) [seen, deadline] = [sign(), performance.now() + ms];
      const left = deadline - performance.now();
      if (left <= 0 || (this.#ended && this.#stream?.destroyed)) return false;
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        // What came while this process was busy is read before the time is judged.
        timer = setTimeout(() => setImmediate(resolve), left);
      });
      clearTimeout(timer);
    }
    return true;
  }

  /** Settles as `next` does, unless the connection is lost first: the input may be a pipe that stays quiet. */
  unlessLost<T>(next: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#onLost = () => reject(this.#lost());
      next.then(resolve, reject);
    });
  }

  /** Connects if need be, and waits until there is room to write. */
  async ready(): Promise<void> {
    this.#stream ??= await this.#connect();
    const stream = this.#stream;
    const stuck = (): boolean => this.#goingAway || (this.#ended && this.open.size > 0);
    await this.#until(() => stuck() || (!stream.writableNeedDrain && this.open.size < WINDOW), this.#timeoutMs);
    if (this.#goingAway) await this.#until(() => this.open.size === 0 || this.#ended, this.#timeoutMs);
    if (stuck() || stream.destroyed) throw this.#lost();
    if (stream.writableNeedDrain || this.open.size >= WINDOW) throw this.#late();
  }

  write(bytes: Buffer): void {
    this.#stream?.write(bytes);
  }

  /** Waits for the outstanding answers, half-closes, and reads to the end. */
  async finish(confirming: boolean): Promise<void> {
    const stream = this.#stream;
    if (stream === undefined) return;
    const { waitMs } = this.#settings;
    await this.#until(() => this.open.size === 0 || this.#ended, this.#timeoutMs);
    if (this.open.size > 0) throw this.#ended ? this.#lost() : this.#late();
    // Many servers take a half-close for the end, and would not send a reply after it.
    if (waitMs !== undefined)
      await this.#until(
        () => this.#ended,
        waitMs,
        () => this.#dissector.size,
      );
    else if (!confirming) await this.#until(() => this.owed === 0 || this.#ended, Math.min(LINGER_MS, this.#timeoutMs));
    stream.end();
    const taken = await this.#until(() => stream.writableFinished, this.#timeoutMs);
    const patient = !confirming && this.owed > 0;
    await this.#until(() => this.#ended, patient ? this.#timeoutMs : Math.min(LINGER_MS, this.#timeoutMs));
    if (!confirming && (this.#error || !taken)) throw stream.destroyed ? this.#lost() : this.#late();
  }

  #inDoubt(): string {
    const [first] = this.open.values();
    return first ? `; ${count(this.open.size, 'message')} not confirmed, from ${first}` : '';
  }

  #lost(): TagwireError {
    const reason = this.#closing ?? (this.#error as { reason?: string } | undefined)?.reason ?? this.#error?.message;
    const what = this.#goingAway ? 'is shutting down' : `closed the connection${reason ? ` (${reason})` : ''}`;
    const advice = this.#dissector.size === 0 ? '. Check its log, and that both sides agree on the layout and TLS' : '';
    const plain = advice && this.open.size > 0 ? '; a server that is not tagwire needs --no-confirm' : '';
    return new TagwireError('connection_lost', `${this.peer} ${what}${this.#inDoubt()}${advice}${plain}`);
  }

  #late(): TagwireError {
    const what = this.open.size > 0 ? 'confirmed nothing' : 'read nothing';
    const isMute = this.open.size > 0 && this.handled + this.failed === 0;
    const advice = isMute ? 'If it is not a tagwire server, send with --no-confirm; if' : 'If';
    const text = `${this.peer} ${what} for ${this.#timeoutMs} ms${this.#inDoubt()}. ${advice} it is slow, raise --timeout`;
    return new TagwireError('timeout', text);
  }
}
