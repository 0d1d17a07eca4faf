/** Node's TLS options. The server's certificate is verified unless they say otherwise. */
// biome-ignore lint/suspicious/noTsIgnore: the error comes only in a page's project.
/** @ts-ignore A page has no types for Node, and no use for these. Only this kind of comment reaches the declarations. */
export type ClientTlsOptions = Omit<import('node:tls').ConnectionOptions, 'host' | 'port' | 'path' | 'socket'>;
