import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { createSecureContext, type PeerCertificate, type SecureContext, TLSSocket, type TlsOptions } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import { ignore, peerError, TagwireError, toError } from '../../errors.js';
import { checkAuthority } from './authority.js';

/**
 * Node's TLS options. A `ca` demands a client certificate that it has signed, and any other peer is closed before
 * `onConnect`. There is no optional mode, and an empty `ca` is refused. A context from an `SNICallback` has its own
 * authorities, so give it the `ca` too.
 */
export type ServerTlsOptions = Omit<TlsOptions, 'requestCert' | 'rejectUnauthorized' | 'handshakeTimeout'>;

const identities = new WeakMap<ServerTlsOptions, TlsIdentity>();

/** A certificate and its key, loaded once for many connections. */
export class TlsIdentity {
  readonly options: ServerTlsOptions;
  readonly context: SecureContext;

  constructor(options: ServerTlsOptions) {
    this.options = { ...options };
    if ('requestCert' in this.options || 'rejectUnauthorized' in this.options) {
      throw new TagwireError('bad_option', 'tls.requestCert and rejectUnauthorized follow from ca, so leave them out');
    }
    checkAuthority(this.options.ca);
    try {
      const { cert, key, pfx, SNICallback } = this.options;
      if (!((cert && key) || pfx || SNICallback)) throw new Error('one is missing');
      const asServer = { honorCipherOrder: true, sessionIdContext: randomBytes(16).toString('hex') };
      this.context = createSecureContext({ ...asServer, ...options });
    } catch (cause) {
      const why = toError(cause).message;
      throw new TagwireError('bad_option', `tls needs a matching cert and key, as PEM text and not as paths: ${why}`, {
        cause,
      });
    }
  }

  /** The identity for an options object, made again only if that has changed. */
  static of(options: ServerTlsOptions): TlsIdentity {
    const known = identities.get(options);
    if (known !== undefined && isDeepStrictEqual(known.options, { ...options })) return known;
    const identity = new TlsIdentity(options);
    identities.set(options, identity);
    return identity;
  }

  /** What `changes` leaves out or undefined stays, so a renewal cannot stop client certificates from being demanded. */
  renewed(changes: ServerTlsOptions): TlsIdentity {
    const { cert, key, pfx, ...rest } = this.options;
    const kept = changes.pfx ? {} : changes.cert ? { key } : { cert, key, pfx };
    const given = Object.entries(changes).filter(([, value]) => value !== undefined);
    return new TlsIdentity({ ...rest, ...kept, ...Object.fromEntries(given) });
  }
}

/** The server's side of a handshake. Rejects with `tls_failed`, and then has destroyed the stream. */
export function acceptTls(
  stream: Duplex,
  { options, context }: TlsIdentity,
): Promise<{ secure: TLSSocket; certificate: PeerCertificate | undefined }> {
  const demands = options.ca !== undefined;
  const secure = new TLSSocket(stream as Socket, {
    ...options,
    isServer: true,
    secureContext: context,
    requestCert: demands,
    rejectUnauthorized: demands,
  });
  // Outside a tls.Server, this event is the only sign of a damaged record, after which the socket would stay open and mute.
  secure.on('_tlsError', (error) => secure.destroy(error));
  return new Promise((resolve, reject) => {
    const refuse = (why: string): void => {
      secure.destroy();
      reject(peerError('tls_failed', `the TLS handshake failed: ${why}`));
    };
    const onError = (error: Error & { reason?: string }): void => refuse(error.reason ?? error.message);
    const onEnd = (): void => refuse("the peer left, perhaps because it does not trust this server's certificate");
    secure.on('error', onError).on('end', onEnd).on('close', onEnd);
    secure.once('secure', () => {
      // Only a tls.Server acts on this check, and one cannot say which stream a socket came from. Missing, it refuses.
      const { ssl } = secure as { ssl?: { verifyError?(): Error | null } };
      const fault = demands && (ssl?.verifyError ? ssl.verifyError() : new Error('this Node cannot check it'));
      if (fault) return refuse(`the client's certificate was not accepted: ${fault.message}`);
      secure.off('end', onEnd).off('close', onEnd).off('error', onError).on('error', ignore);
      secure.disableRenegotiation();
      resolve({ secure, certificate: demands ? secure.getPeerCertificate() : undefined });
    });
  });
}
