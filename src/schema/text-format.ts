// Text format. protobufjs parses it; this file adds a field path, a position and a suggestion to its complaints,
// and treats required fields as `encode` and `fromJson` do.
import protobuf from 'protobufjs';
import textformat from 'protobufjs/ext/textformat.js';
import { unknownKey } from '../codec/checks.js';
import { encodeError, Fault, fail, locate } from '../codec/fault.js';
import { TagwireError, toError } from '../errors.js';
import { unknownEnumValue } from './json.js';
import { textError } from './json-text.js';
import type { MessageClass } from './message-type.js';
import { messagesIn, nameOf, ownFields } from './reflection.js';
import { fromOwnBytes, reflectionOf } from './schema.js';
import { declaredDefault } from './shapes.js';

type Parsed = Record<string, unknown>;

/**
 * Reads one message in protobuf's text format. Throws `bad_message` with the field's `path`; where the fault has a
 * place in the text, the error is a `TextError`.
 */
export function fromText<Message, Init>(type: MessageClass<Message, Init>, text: string): Message {
  const reflection = reflectionOf(type);
  if (reflection === undefined) {
    throw new TagwireError('bad_option', 'text format needs a generated class or one from loadSchema');
  }
  const source = text.replace(/^\uFEFF/, ' ');
  let parsed: Parsed;
  try {
    parsed = parse(reflection, source);
  } catch (thrown) {
    throw explain(reflection, source, toError(thrown).message);
  }
  try {
    complete(reflection, parsed);
    return fromOwnBytes(type as MessageClass, reflection.encode(parsed).finish()) as Message;
  } catch (thrown) {
    const ours = thrown instanceof TagwireError || thrown instanceof Fault;
    throw encodeError(ours ? thrown : new Fault(toError(thrown).message), type.typeName);
  }
}

const requiredFields = new WeakMap<protobuf.Root, protobuf.Field[]>();

/** Parses with the parser's own check of required fields off: it gives no path, and ignores declared defaults. */
function parse(type: protobuf.Type, text: string): Parsed {
  const fields =
    requiredFields.get(type.root) ??
    messagesIn(type.root)
      .flatMap(ownFields)
      .filter((field) => field.required);
  requiredFields.set(type.root, fields);
  for (const field of fields) Object.defineProperty(field, 'required', { value: false, configurable: true });
  try {
    return textformat.fromText(type, text) as unknown as Parsed;
  } finally {
    for (const field of fields) Reflect.deleteProperty(field, 'required');
  }
}

/** Fills in what protobufjs's encoder would get wrong if it were left out. */
function complete(type: protobuf.Type, message: Parsed): void {
  for (const field of ownFields(type)) {
    const { name, resolvedType } = field;
    let index: string | number | undefined;
    try {
      if (!Object.hasOwn(message, name)) {
        const fallback = field.required ? (declaredDefault(field) ?? fail('a required field is missing')) : undefined;
        message[name] = typeof fallback === 'bigint' ? String(fallback) : fallback;
      } else if (resolvedType instanceof protobuf.Type && (field.repeated || field.map)) {
        for (const [key, item] of Object.entries(message[name] as Record<string, Parsed>)) {
          index = field.map ? key : Number(key);
          complete(resolvedType, item);
        }
      } else if (resolvedType instanceof protobuf.Type) complete(resolvedType, message[name] as Parsed);
    } catch (thrown) {
      throw locate(thrown, name, index, -1);
    }
  }
}

const TOKEN = /#.*|"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|[\w.+-]+|\S/g;

/** Finds the token at fault: the first after which the text, cut there, draws the same complaint. */
function explain(type: protobuf.Type, text: string, complaint: string): unknown {
  const tokens = [...text.matchAll(TOKEN)].filter(([token]) => !token.startsWith('#'));
  const complains = (count: number): boolean => {
    const last = tokens[count - 1];
    try {
      // An open quote draws a complaint of its own, in place of the "expected …" that the cut would.
      parse(type, `${text.slice(0, last.index + last[0].length)}\n${/^expected/.test(complaint) ? '"' : ''}`);
      return false;
    } catch (thrown) {
      return toError(thrown).message === complaint;
    }
  };
  let [low, high] = [1, tokens.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (complains(middle)) high = middle;
    else low = middle + 1;
  }
  const read = tokens.slice(0, high).map(([token]) => token);
  const { path, owner, field } = placeAfter(type, read);
  const token = read.at(-1) ?? '';
  let reason = complaint.replace(/^\.[\w.]+: | \(line \d+\)$/g, '').slice(0, 300);
  if (reason.startsWith('unknown field') && owner) {
    reason = unknownKey(
      ownFields(owner).map(({ name }) => name),
      token,
    );
  } else if (reason === 'enum value expected' && field?.resolvedType instanceof protobuf.Enum) {
    reason = unknownEnumValue(field.resolvedType, token);
  } else if (reason === 'multiple values') reason = 'the field is given twice';
  else
    reason = reason.replace(/^(\w+): multiple values$/, 'multiple values for oneof $1; keep only one of its members');
  const described = `${nameOf(type)}${path && ` field ${path.slice(-200)}`}: ${reason}`;
  return Object.assign(textError(described, text, tokens[high - 1]?.index ?? 0), { path });
}

interface TextPosition {
  /** The message being read, where it is known. */
  owner?: protobuf.Type | undefined;
  field?: Partial<Pick<protobuf.Field, 'resolvedType' | 'map'>> | undefined;
  path: string;
}

/** Where a reader stands after some tokens. */
function placeAfter(type: protobuf.Type, tokens: string[]): TextPosition {
  const open: TextPosition[] = [];
  let place: TextPosition = { owner: type, path: '' };
  let inList = false;
  for (const [index, token] of tokens.entries()) {
    const outer = open.at(-1);
    if (token === '{' || token === '<') {
      open.push(place);
      const { field, path } = place;
      place = {
        owner: field?.resolvedType instanceof protobuf.Type && !field.map ? field.resolvedType : undefined,
        path,
      };
    } else if (token === '}' || token === '>') place = open.pop() ?? place;
    else if (/^[A-Za-z_]\w*$/.test(token) && !inList && tokens[index - 1] !== ':') {
      const inEntry = outer?.field?.map && token === 'value' ? { resolvedType: outer.field.resolvedType } : undefined;
      const field = place.owner?.fieldsArray.find(({ name }) => name.toLowerCase() === token.toLowerCase());
      const path = outer ? `${outer.path}.${token}` : token;
      place = { owner: place.owner, field: field ?? inEntry, path };
    }
    if ('[]{}<>'.includes(token)) inList = token === '[';
  }
  return place;
}
