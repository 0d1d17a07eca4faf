// What every client must do. `client(command, fields)` gives the driver a command and resolves with its answer;
// `connect(fields)` does that for `connect`, and resolves with the server's end of the connection.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { answer, frame, header, IDS } from './peer.mjs';

const MAX_FRAME_BYTES = 4 * 1024 * 1024;
const WINDOW = 4;

const note = (text) => frame('Note', { text });
const failure = ({ callId }, code, message = '') => frame('Result', { callId, error: { code, message } });
const closing = (code, final) => frame('Closing', { reason: { code, message: 'for people' }, final });
const lost = (reason, final = false) => ({ error: 'connection_lost', reason, final });

/** The client's answer must have these fields. */
async function gives(promise, fields) {
  const got = await promise;
  const has = Object.entries(fields).every(([key, value]) => got[key] === value);
  assert.ok(has && (got.error === undefined || 'error' in fields), `expected ${show(fields)}, got ${show(got)}`);
}
const show = (value) => JSON.stringify(value).slice(0, 300);

/** Starts a request, and reads its Call. */
async function ask(client, peer, text, fields) {
  const outcome = client('request', { text, ...fields });
  return { outcome, ...(await peer.expect('Call', { carries: 'Ask', text })) };
}

/** A whole request. It shows that the connection still works, and that the client has read all that came before. */
async function roundTrip(client, peer) {
  const call = await ask(client, peer, 'still there?');
  peer.write(answer(call, 'yes'));
  await gives(call.outcome, { text: 'yes' });
}

/** Opens a stream, and asks for its first result. */
async function watch(client, peer) {
  await gives(client('stream', { text: 'prices', window: WINDOW }), {});
  const first = client('next');
  return { first, ...(await peer.expect('Call', { carries: 'Watch', text: 'prices', window: WINDOW })) };
}

async function logIn(peer) {
  peer.write(answer(await peer.expect('Call', { text: 'login' }), 'welcome'));
  return peer;
}

export const SCENARIOS = {
  async 'frames that are split, and frames that are joined'({ client, connect, push }) {
    const peer = await connect();
    const call = await ask(client, peer, 'héllo ✓');
    await peer.writeByteByByte(Buffer.concat([note('one'), answer(call, 'wörld ✓')]));
    await gives(call.outcome, { text: 'wörld ✓' });
    const joined = Buffer.concat([note('two'), note(''), note('three')]);
    peer.write(joined.subarray(0, -3));
    assert.deepEqual([await push(), await push(), await push()], ['one', 'two', '']);
    peer.write(joined.subarray(-3));
    assert.equal(await push(), 'three');
  },

  async 'results out of order, with pushes between them'({ client, connect, push }) {
    const peer = await connect();
    const [first, second] = [await ask(client, peer, 'a'), await ask(client, peer, 'b')];
    assert.notEqual(first.callId, second.callId, 'two open calls have the same id');
    peer.write(Buffer.concat([note('1'), answer(second, 'B'), note('2'), answer(first, 'A'), note('3')]));
    await gives(first.outcome, { text: 'A' });
    await gives(second.outcome, { text: 'B' });
    assert.deepEqual([await push(), await push(), await push()], ['1', '2', '3']);
  },

  async 'an error fails its call alone'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'secret');
    peer.write(failure(call, 'denied', 'no token'));
    await gives(call.outcome, { error: 'denied', message: 'no token' });
    await roundTrip(client, peer);
  },

  async 'a reply that is missing, of another type or damaged fails its call alone'({ client, connect }) {
    const peer = await connect();
    for (const [fields, error] of [
      [{}, 'unexpected_reply'],
      [{ typeId: IDS.Note }, 'unexpected_reply'],
      [{ typeId: IDS.Answer, payload: Buffer.of(0x0a, 0x7f) }, 'bad_payload'],
    ]) {
      const { callId, outcome } = await ask(client, peer, 'x');
      peer.write(frame('Result', { callId, ...fields }));
      await gives(outcome, { error });
    }
    await roundTrip(client, peer);
  },

  async 'of several replies, a request gives the last'({ client, connect }) {
    const peer = await connect();
    const { callId, outcome } = await ask(client, peer, 'x');
    peer.write(frame('Result', { callId, typeId: IDS.Note, more: true }));
    peer.write(Buffer.concat([answer({ callId }, 'half', true), answer({ callId }, 'all', true)]));
    peer.write(frame('Result', { callId }));
    await gives(outcome, { text: 'all' });
  },

  async 'plain frames, and a flush'({ client, connect }) {
    const peer = await connect();
    for (const text of ['a', 'b']) await gives(client('send', { text }), {});
    const flushed = client('flush');
    for (const text of ['a', 'b']) await peer.expect('Note', { text });
    const { token } = await peer.expect('Flush');
    peer.write(frame('Flushed', { token, handled: 1, failed: 1, failures: [{ position: 1, code: 'full' }] }));
    await gives(flushed, { handled: 1, failed: 1 });
  },

  async 'a stream with a small window gets credit only for what its reader took'({ client, connect }) {
    const peer = await connect();
    const call = await watch(client, peer);
    let [credit, sent] = [WINDOW, 0];
    for (let taken = 0, next = call.first; taken < 5 * WINDOW; ) {
      for (; credit > 0; credit--) peer.write(answer(call, `${sent++}`, true));
      await gives(next, { text: `${taken++}` });
      // A stream that is not read holds up no other call. Any credit comes before this one.
      const outcome = client('request', { text: 'meanwhile' });
      let got = await peer.read();
      for (; got.name === 'Credit' && got.callId === call.callId; got = await peer.read()) credit += got.count;
      assert.equal(got.text, 'meanwhile', `expected Credit or a Call, got ${got.name}`);
      peer.write(answer(got, 'fine'));
      await gives(outcome, { text: 'fine' });
      assert.ok(sent + credit <= taken + WINDOW, `credit for ${sent + credit} results, with ${taken} taken`);
      if (taken < 5 * WINDOW) next = client('next');
      if (sent + credit === taken) credit += (await peer.expect('Credit', { callId: call.callId })).count;
    }
  },

  async 'a stream ends with its last Result, after the results before it'({ client, connect }) {
    const peer = await connect();
    for (const [last, fields] of [
      [({ callId }) => frame('Result', { callId }), { done: true }],
      [(call) => failure(call, 'shutdown'), { error: 'shutdown' }],
    ]) {
      const call = await watch(client, peer);
      peer.write(Buffer.concat([answer(call, 'only', true), last(call)]));
      await gives(call.first, { text: 'only' });
      await gives(client('next'), fields);
    }
    await roundTrip(client, peer);
  },

  async 'leaving a stream cancels it'({ client, connect }) {
    const peer = await connect();
    const call = await watch(client, peer);
    peer.write(answer(call, 'first', true));
    await gives(call.first, { text: 'first' });
    await gives(client('leave'), {});
    await peer.expect('Cancel', { callId: call.callId });
    peer.write(Buffer.concat([answer(call, 'on its way', true), failure(call, 'cancelled')]));
    await roundTrip(client, peer);
  },

  async 'a request that times out is cancelled, and its late Result is ignored'({ client, connect }) {
    const peer = await connect();
    const late = await ask(client, peer, 'slow', { timeoutMs: 300 });
    await gives(late.outcome, { error: 'timeout' });
    await peer.expect('Cancel', { callId: late.callId });
    const next = await ask(client, peer, 'quick');
    peer.write(Buffer.concat([answer(late, 'late'), answer(next, 'on time')]));
    await gives(next.outcome, { text: 'on time' });
  },

  async 'an idle client sends heartbeats, and takes any byte as a sign of life'({ client, connect, push }) {
    const peer = await connect({ heartbeatMs: 400 });
    await peer.expect('Heartbeat', { intervalMs: 400 });
    peer.write(frame('Heartbeat', { intervalMs: 400, timeoutMs: 1200 }));
    for (const byte of note('a frame that takes longer than the timeout')) {
      peer.write(Buffer.of(byte));
      await sleep(30);
    }
    await peer.expect('Heartbeat');
    await peer.expect('Heartbeat');
    await push();
    await roundTrip(client, peer);
  },

  async 'silence ends the connection'({ client, connect }) {
    const peer = await connect({ heartbeatMs: 100 });
    await peer.expect('Heartbeat', { intervalMs: 100 });
    peer.write(frame('Heartbeat', { intervalMs: 100, timeoutMs: 300 }));
    await gives(client('closed'), lost('silent'));
    await peer.expect('the end');
  },

  async 'a server that has no heartbeats may be silent'({ client, connect }) {
    const peer = await connect({ heartbeatMs: 400 });
    await peer.expect('Heartbeat');
    peer.write(frame('Unsupported', { typeId: IDS.Heartbeat }));
    await sleep(1500);
    await roundTrip(client, peer);
  },

  async 'after GoAway, open calls finish, and new ones wait for the next login'({ client, accept }) {
    const connected = client('connect', { reconnect: true, login: true });
    const old = await logIn(await accept());
    await gives(connected, {});
    const open = await ask(client, old, 'before');
    old.write(Buffer.concat([frame('GoAway'), answer(open, 'finished')]));
    await gives(open.outcome, { text: 'finished' });
    const outcome = client('request', { text: 'after' });
    await sleep(100);
    old.end();
    await old.expect('the end');
    const fresh = await logIn(await accept());
    fresh.write(answer(await fresh.expect('Call', { text: 'after' }), 'moved'));
    await gives(outcome, { text: 'moved' });
  },

  async 'the end after GoAway has the reason shutdown'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'x');
    peer.write(frame('GoAway'));
    peer.end();
    await gives(call.outcome, lost('shutdown'));
  },

  async 'Closing gives open calls its reason, and the client dials again'({ client, connect, accept }) {
    const peer = await connect({ reconnect: true });
    const [call, stream] = [await ask(client, peer, 'x'), await watch(client, peer)];
    peer.write(closing('idle_timeout', false));
    peer.end();
    await gives(call.outcome, lost('idle_timeout'));
    await gives(stream.first, lost('idle_timeout'));
    await roundTrip(client, await accept());
  },

  async 'a final Closing stops the client from dialling again'({ client, connect, peers }) {
    const peer = await connect({ reconnect: true });
    await roundTrip(client, peer);
    peer.write(closing('banned', true));
    peer.end();
    await gives(client('closed'), lost('banned', true));
    await gives(client('request'), lost('banned', true));
    assert.equal(peers.length, 1, 'the client dialled again');
  },

  async 'a login that is refused fails the first dial'({ client, accept }) {
    const connected = client('connect', { reconnect: true, login: true });
    const peer = await accept();
    peer.write(failure(await peer.expect('Call', { text: 'login' }), 'denied'));
    await gives(connected, { error: 'denied' });
    await peer.expect('the end');
  },

  async 'a flush reports the frames that a lost connection left unconfirmed'({ client, connect, accept }) {
    const peer = await connect({ reconnect: true });
    await gives(client('send', { text: 'lost?' }), {});
    await peer.expect('Note');
    peer.destroy();
    const fresh = await accept();
    for (const fields of [{ error: 'connection_lost' }, { failed: 0 }]) {
      const flushed = client('flush');
      fresh.write(frame('Flushed', { token: (await fresh.expect('Flush')).token }));
      await gives(flushed, fields);
    }
  },

  async 'unknown control frames, types and calls are passed over'({ client, connect }) {
    const peer = await connect();
    peer.write(Buffer.concat([header(3, 0xffff00aa), Buffer.of(0xff, 0xff, 0xff), header(0, 777)]));
    peer.write(Buffer.concat([answer({ callId: 987654 }, 'stray'), frame('Unsupported', { typeId: IDS.Cancel })]));
    await roundTrip(client, peer);
  },

  async 'the largest payload fits in a Result'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'x');
    const text = 'x'.repeat(MAX_FRAME_BYTES - 5);
    peer.write(answer(call, text));
    await gives(call.outcome, { text });
  },

  async 'an oversized frame ends the connection at its header'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'x');
    peer.write(header(0xfffffff0, IDS.Note));
    await gives(call.outcome, lost('frame_too_large'));
    await peer.expect('the end');
  },

  async 'a malformed control frame ends the connection'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'x');
    peer.write(Buffer.concat([header(1, IDS.Result), Buffer.of(0x08)]));
    await gives(call.outcome, lost('bad_control_frame'));
  },

  async 'the end within a frame fails open calls'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'x');
    peer.write(answer(call, 'cut short').subarray(0, -1));
    peer.end();
    await gives(call.outcome, { error: 'connection_lost' });
  },

  async 'closing sends what was queued, and still reads replies'({ client, connect }) {
    const peer = await connect();
    const call = await ask(client, peer, 'x');
    await gives(client('send', { text: 'last' }), {});
    const closed = client('close');
    await peer.expect('Note', { text: 'last' });
    // A client that cannot half-close flushes first.
    const { name, token } = await peer.read();
    assert.match(name, /^(the end|Flush)$/);
    peer.write(answer(call, 'not lost'));
    if (name === 'Flush') {
      peer.write(frame('Flushed', { token }));
      await peer.expect('the end');
    }
    peer.end();
    await gives(call.outcome, { text: 'not lost' });
    await gives(closed, {});
    await gives(client('closed'), {});
  },
};
