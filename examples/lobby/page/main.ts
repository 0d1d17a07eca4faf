// The lobby in a browser. web.ts bundles and serves it.
import { type Client, connect } from 'tagwire/client';
import { Chat, Join, Move, Presence, type Snapshot, Watch } from '../gen/index.js';

/** The port of the lobby's WebSocket listener, which web.ts fills in. */
declare const LOBBY_PORT: number;

/** Positions run from 0 to this, both ways. */
const FLOOR = 10;
const MOST_LINES = 200;
const ARROWS: Record<string, [x: number, y: number] | undefined> = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

const element = (id: string) => document.getElementById(id) as HTMLInputElement;
const [floor, log, text] = ['floor', 'log', 'text'].map(element);
const onFloor = (value: number) => Math.max(0, Math.min(FLOOR, value));
const markers = new Map<string, HTMLElement>();

let client: Client | undefined;
let subscription: AbortController | undefined;
let name = '';
let position = { x: FLOOR / 2, y: FLOOR / 2 };

/** Names and chat come from other players, so they are only ever set as text. */
function addLine(kind: 'notice' | 'own' | 'other', words: string, from?: string): void {
  const wasAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
  const line = Object.assign(document.createElement('p'), { className: kind });
  if (from !== undefined) line.append(Object.assign(document.createElement('b'), { textContent: from }), ' ');
  line.append(words);
  log.append(line);
  if (log.childElementCount > MOST_LINES) log.firstElementChild?.remove();
  if (wasAtEnd || kind === 'own') log.scrollTop = log.scrollHeight;
}

function draw({ players }: Snapshot): void {
  const names = players.map((player) => player.name);
  for (const [who, marker] of markers) if (!names.includes(who) && markers.delete(who)) marker.remove();
  for (const { name: who, x, y, watching } of players) {
    let marker = markers.get(who);
    if (marker === undefined) {
      const className = who === name ? 'player own' : 'player';
      marker = floor.appendChild(Object.assign(document.createElement('span'), { className, textContent: who }));
      markers.set(who, marker);
    }
    marker.classList.toggle('away', !watching);
    marker.style.setProperty('--x', `${(100 * onFloor(x)) / FLOOR}%`);
    marker.style.setProperty('--y', `${(100 * onFloor(y)) / FLOOR}%`);
  }
  const here = `Here: ${names.join(', ')}. Tap the floor to move.`;
  if (element('here').textContent !== here) element('here').textContent = here;
}

function showConnected(isConnected: boolean): void {
  element('status').textContent = isConnected ? `Connected as ${name}` : 'Reconnecting…';
  element('send').disabled = !isConnected;
}

/** Subscribes or cancels, as the checkbox says. A stream ends with its connection, so each connection calls this. */
async function watch(own: Client | undefined): Promise<void> {
  subscription?.abort();
  if (own === undefined || !element('watch').checked) return;
  subscription = new AbortController();
  try {
    for await (const snapshot of own.stream(Watch, {}, { signal: subscription.signal })) draw(snapshot);
  } catch {
    // It was cancelled, or onDisconnect shows what happened.
  }
}

async function enter(room: string): Promise<void> {
  client = await connect({
    url: `ws://${location.hostname}:${LOBBY_PORT}`,
    reconnect: true,
    heartbeat: { intervalMs: 5000 },
    async onConnect(own) {
      await own.request(Join, { name, room });
      own.send(Move, position);
      void watch(own);
      showConnected(true);
    },
    onDisconnect: () => showConnected(false),
  });
  client.handle(Presence, (other) => addLine('notice', `${other.name} ${other.here ? 'came in' : 'left'}`));
  client.handle(Chat, (chat) => addLine('other', chat.text, chat.from));
  void client.closed.then((error) =>
    showForm(error?.reason === 'replaced' ? `${name} has logged in somewhere else.` : error?.message),
  );

  element('title').textContent = `Lobby: ${room}`;
  element('join').hidden = true;
  element('inside').hidden = false;
  addLine('notice', 'You came in');
}

function showForm(problem = ''): void {
  element('inside').hidden = true;
  element('join').hidden = element('enter').disabled = false;
  element('status').textContent = '';
  element('problem').textContent = problem;
}

function move(x: number, y: number): void {
  position = { x: onFloor(x), y: onFloor(y) };
  client?.send(Move, position);
}

element('join').addEventListener('submit', (event) => {
  event.preventDefault();
  name = element('name').value.trim();
  element('enter').disabled = true;
  enter(element('room').value.trim()).catch(({ message }) => showForm(message));
});

element('watch').addEventListener('change', () => watch(client));

element('say').addEventListener('submit', (event) => {
  event.preventDefault();
  const words = text.value;
  text.value = '';
  // A request, so that a line shows only once the room has it.
  client?.request(Chat, { text: words }).then(
    () => addLine('own', words, name),
    () => addLine('notice', `This may not have been sent: ${words}`),
  );
});

floor.addEventListener('pointerdown', ({ offsetX, offsetY }) =>
  move((FLOOR * offsetX) / floor.clientWidth, (FLOOR * offsetY) / floor.clientHeight),
);

floor.addEventListener('keydown', (event) => {
  const step = ARROWS[event.key];
  if (step === undefined) return;
  event.preventDefault();
  move(position.x + step[0], position.y + step[1]);
});
