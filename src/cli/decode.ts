import type { Direction, MessageType } from '../schema/message-type.js';
import { isProtobuf } from '../wire/diagnose.js';
import { Dissector, knownBody, unknownBody } from './dissector.js';
import { type Guess, guessLayouts } from './guess.js';
import { bytesOf } from './hex.js';
import { Output } from './output.js';
import { Protocol } from './protocol.js';
import type { Settings } from './settings.js';
import { collect, hasStdin, openSource, type Source, sourceOfText } from './source.js';
import { count, say } from './terminal.js';
import { usage } from './usage.js';

const GUESS_BYTES = 8 * 1024 * 1024;

interface Job {
  readonly settings: Settings;
  readonly protocol: Protocol;
  readonly source: Source;
  readonly direction: Direction;
  readonly output: Output;
}

async function sourceOf(file: string | undefined, { hex }: Settings): Promise<Source> {
  if (file === undefined && !hex && !hasStdin()) throw usage('name a file to decode, pipe bytes in, or use --hex');
  return openSource(file).catch((error) => {
    if (hex && /^[\s\da-fx\\:,;{}[\]-]+$/i.test(file ?? '')) return sourceOfText(file as string);
    throw error;
  });
}

/** What to do about input that turned out to be text. */
function textAdvice(head: Buffer): string | undefined {
  const text = head.toString('latin1', 0, 256).replace(/^(\xef\xbb\xbf|\xff\xfe)/, '');
  if (/^(\s*(0x|\\x)?[\da-f]{2}[:,]?){4,}[\s\da-fx\\]*$/i.test(text)) return 'the input looks like hex; add --hex';
  if (/^(\xd4\xc3|\x4d\x3c)\xb2\xa1|^\xa1\xb2(\xc3\xd4|\x3c\x4d)|^\n\r\r\n/.test(text)) {
    return "this is a packet capture; save one direction of its TCP stream as raw bytes, with tcpflow or Wireshark's Follow Stream";
  }
  return undefined;
}

async function decodeFrames({ settings, protocol, source, direction, output }: Job): Promise<number> {
  const dissector = new Dissector(protocol, direction, settings);
  let head: Buffer | undefined;
  let [frames, bad] = [0, 0];
  for await (const bytes of bytesOf(source, settings.hex)) {
    head ??= bytes;
    for (const packet of dissector.push(bytes)) {
      const line = dissector.describe(packet, {
        direction: direction === 'toClient' ? direction : undefined,
        at: packet.offset,
      });
      frames++;
      if (line.code !== undefined) bad++;
      output.print(line);
    }
    if (output.full) await output.flushed();
    if (dissector.failure || output.error) break;
  }
  if (!output.error) dissector.end();
  const { failure, skipped } = dissector;
  if (failure) output.print(failure);
  await output.finish();
  if (output.readerLeft) return 0;

  if (skipped > 0) say(`skipped ${count(skipped, 'byte')} between frames`);
  if (bad > 0) say(`${count(bad, 'frame')} of ${frames} could not be decoded`, 'error');
  if (failure) {
    const advice =
      (!settings.hex && head && textAdvice(head)) || (frames === bad && '--guess ranks the layouts that fit');
    say(`${source.name}, byte ${failure.at}: ${failure.error}${advice ? `\n${advice}` : ''}`, 'error');
  } else if (dissector.size === 0) say(`${source.name} is empty`);
  return bad > 0 || failure ? 1 : 0;
}

async function decodePayload({ settings, protocol, source, output }: Job): Promise<number> {
  const payload = await collect(bytesOf(source, settings.hex));
  const { route } = protocol.wire;
  if (route && !('message' in route)) throw usage('with --unframed, name the type with --message');
  const type = route?.message;
  const line = type ? { type: type.typeName, ...knownBody(type, payload, settings) } : unknownBody(payload);
  output.print(line);
  await output.finish();
  return line.hex === undefined ? 0 : 1;
}

async function guess({ settings, protocol, source, direction, output }: Job): Promise<number> {
  const bytes = await collect(bytesOf(source, settings.hex), GUESS_BYTES);
  const accepts = (type: MessageType | undefined, { start, end }: Guess['frames'][number]): boolean =>
    type !== undefined && knownBody(type, bytes.subarray(start, end), {}).payload === undefined;
  const sampleOf = ({ frames }: Guess): Guess['frames'] => frames.filter(({ start, end }) => end > start).slice(0, 8);
  /** For a layout with no type: the messages that every frame could be. */
  const messagesOf = (each: Guess): MessageType[] =>
    protocol.schema.types.filter((type) => sampleOf(each).every((frame) => accepts(type, frame)));
  const recognised = (each: Guess): number => {
    if (each.frames[0].id === undefined) return Math.min(1, messagesOf(each).length);
    const sample = sampleOf(each);
    return (
      sample.filter((frame) => accepts(protocol.find(frame.id as number, direction), frame)).length / sample.length
    );
  };

  const guesses = guessLayouts(bytes, bytes.length <= GUESS_BYTES, recognised);
  const lines = guesses.map((each) => {
    const { layout, fit, frames, bad, leftOver } = each;
    const typed = frames[0].id !== undefined;
    const ids = typed ? [...new Set(frames.map(({ id }) => id))].slice(0, 12) : undefined;
    const messages = typed ? undefined : messagesOf(each).map(({ typeName }) => typeName);
    return {
      layout,
      fit: Math.floor(fit * 100) / 100,
      frames: frames.length,
      bad,
      leftOver,
      ids,
      messages: messages?.slice(0, 12),
    };
  });
  for (const line of lines) output.print(line);
  await output.finish();

  const [best] = lines;
  const advice = settings.hex ? undefined : textAdvice(bytes);
  const isBare = bytes.length > 0 && best?.fit !== 1 && isProtobuf(bytes, 0, bytes.length);
  if (advice || isBare || best === undefined || best.fit < 0.5) {
    const usual = 'the bytes may start in mid-frame, be encrypted, or have a checksum, which needs a Framing';
    say(
      `no layout fits well: ${advice ?? (isBare ? 'this is protobuf with no header; use --unframed' : usual)}`,
      'error',
    );
    return 1;
  }
  const route = best.messages ? ` --message ${best.messages.length === 1 ? best.messages[0] : 'TYPE'}` : '';
  const tie = '\nothers fit as well; longer frames and more types would tell them apart';
  say(`best fit: --layout ${best.layout}${route}${lines[1]?.fit === best.fit ? tie : ''}`);
  return 0;
}

export async function run(settings: Settings, file?: string): Promise<number> {
  if (settings.guess && settings.unframed) throw usage('--guess looks for a header, and --unframed says there is none');
  const protocol = await Protocol.load(settings);
  const source = await sourceOf(file, settings);
  const direction = settings.toClient || file?.endsWith('.to-client.bin') ? 'toClient' : 'toServer';
  const job = { settings, protocol, source, direction, output: new Output() } as const;
  return settings.guess ? guess(job) : settings.unframed ? decodePayload(job) : decodeFrames(job);
}
