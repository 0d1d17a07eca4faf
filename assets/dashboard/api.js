// Requests to the admin server. The token goes in a header, never in a URL.

const PATIENCE_MS = 5000;

export function request(path, options = {}) {
  const token = sessionStorage.getItem('token');
  return fetch(path, { ...options, headers: token === null ? {} : { authorization: `Bearer ${token}` } });
}

/** Gives `{ data }`, or `{ status, fault }`. It never rejects. */
export async function getJson(path) {
  try {
    const response = await request(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.ok) return { data: await response.json() };
    const isOurs = response.headers.get('content-type')?.startsWith('text/plain');
    const why = isOurs ? `: ${(await response.text()).trim()}` : '';
    return { status: response.status, fault: `The server answered with status ${response.status}${why}` };
  } catch (error) {
    return { fault: error.name === 'TimeoutError' ? 'The server is not answering' : 'The server cannot be reached' };
  }
}

/** Shows the answer to `path`, and asks again a second after each, until the signal aborts. A hidden tab asks nothing. */
export async function follow(path, signal, show) {
  while (!signal.aborted) {
    const answer = document.hidden ? undefined : await getJson(path);
    if (answer && !signal.aborted) show(answer);
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}
