export interface Answer {
  status: number;
  type: string;
  body: string | Buffer | AsyncIterable<string>;
  headers?: Record<string, string>;
}

/** The signal aborts when the request has ended. `by` is the address that it came from. */
export type Route = (query: URLSearchParams, signal: AbortSignal, by: string) => Answer | Promise<Answer>;

export const JSON_TYPE = 'application/json; charset=utf-8';

export const text = (status: number, line: string): Answer => ({
  status,
  type: 'text/plain; charset=utf-8',
  body: `${line}\n`,
});

export const json = (value: object): Answer => ({ status: 200, type: JSON_TYPE, body: `${JSON.stringify(value)}\n` });
