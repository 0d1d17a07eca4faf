import { expect, test } from 'vitest';
import { typeErrors } from '../support/typescript.js';

test('directions, receipts, merges and the cases of a select are all checked by the compiler', async () => {
  const text = `
    import { createServer } from 'tagwire';
    import { Channel, merge, type ReceiveChannel, select, type SendChannel, trySelect } from 'tagwire/channel';
    import { Chat } from './gen/index.js';

    const [numbers, words] = [new Channel<number>(), new Channel<string>()];
    const sendOnly: SendChannel<number> = numbers;
    const receiveOnly: ReceiveChannel<number> = numbers;
    await sendOnly.send(1);
    // @ts-expect-error
    await sendOnly.send('one');
    // @ts-expect-error
    sendOnly.receive();
    // @ts-expect-error
    for await (const _ of sendOnly);
    // @ts-expect-error
    receiveOnly.send(1);
    // @ts-expect-error
    receiveOnly.close();
    // @ts-expect-error
    createServer().channel(Chat).close();
    // @ts-expect-error
    receiveOnly.receive(AbortSignal.abort());

    const receipt = await receiveOnly.receive();
    // @ts-expect-error
    receipt.value satisfies number;
    if (!receipt.done) receipt.value satisfies number;

    merge(receiveOnly, words) satisfies ReceiveChannel<number | string>;
    merge(...[numbers, numbers]) satisfies ReceiveChannel<number>;
    // @ts-expect-error
    merge(numbers, words) satisfies ReceiveChannel<number>;
    // @ts-expect-error
    merge(sendOnly);

    declare const on: boolean;
    const next = await select({
      number: receiveOnly,
      word: on ? words : undefined,
      out: on ? { channel: sendOnly, send: 1 } : undefined,
    });
    if (next.case === 'number' && !next.done) next.value satisfies number;
    if (next.case === 'word' && !next.done) next.value satisfies string;
    // @ts-expect-error
    if (next.case === 'out') next.value;
    // @ts-expect-error
    if (next.case === 'misspelt') throw next;
    // @ts-expect-error
    select({ out: { channel: sendOnly, send: 'one' } });
    // @ts-expect-error
    select({ out: on ? { channel: sendOnly, send: 'one' } : undefined });
    // @ts-expect-error
    select({ out: { channel: receiveOnly, send: 1 } });
    // @ts-expect-error
    select({ sendOnly });
    // @ts-expect-error
    trySelect({ numbers }).case;
  `;
  expect(await typeErrors({ 'channels.ts': text })).toBe('');
});
