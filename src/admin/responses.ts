export interface HttpResponse {
  status: number;
  type: string;
  body: string | Buffer | AsyncIterable<string>;
  headers?: Record<string, string>;
}

/** The signal aborts when the request has ended. `by` is the address that it came from. */
export type RouteHandler = (
  query: URLSearchParams,
  signal: AbortSignal,
  by: string,
) => HttpResponse | Promise<HttpResponse>;

export const JSON_TYPE = 'application/json; charset=utf-8';

export const textResponse = (status: number, line: string): HttpResponse => ({
  status,
  type: 'text/plain; charset=utf-8',
  body: `${line}\n`,
});

export const jsonResponse = (value: object): HttpResponse => ({
  status: 200,
  type: JSON_TYPE,
  body: `${JSON.stringify(value)}\n`,
});
