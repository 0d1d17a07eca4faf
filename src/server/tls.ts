import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { createSecureContext, type PeerCertificate, type SecureContext, TLSSocket, type TlsOptions } from 'node:tls';
import { peerError, TagwireError, toError } from '../errors.js';

/** Node's TLS options. A `ca` demands a client certificate that it has signed. */
export type ServerTlsOptions = Omit<TlsOptions, 'requestCert' | 'rejectUnauthorized' | 'handshakeTimeout'>;

const identities = new WeakMap<ServerTlsOptions, TlsIdentity>();

/** A certificate and its key, loaded once for many connections. */
export class TlsIdentity {
  readonly options: ServerTlsOptions;
  readonly context: SecureContext;

  constructor(options: ServerTlsOptions) {
    this.options = options;
    try {
      if (!((options.cert && options.key) || options.pfx || options.SNICallback)) throw new Error('one is missing');
      if ('requestCert' in options || 'rejectUnauthorized' in options) {
        throw new Error('requestCert and rejectUnauthorized follow from ca, so leave them out');
      }
      this.context = createSecureContext({ sessionIdContext: randomBytes(16).toString('hex'), ...options });
    } catch (cause) {
      const why = toError(cause).message;
      throw new TagwireError('bad_option', `tls needs a matching cert and key, as PEM text and not as paths: ${why}`, {
        cause,
      });
    }
  }

  static of(options: ServerTlsOptions): TlsIdentity {
    const identity = identities.get(options) ?? new TlsIdentity(options);
    identities.set(options, identity);
    return identity;
  }
}

/** The server's side of a handshake. Rejects with `tls_failed`, and then has destroyed the stream. */
export function acceptTls(
  stream: Duplex,
  { options, context }: TlsIdentity,
): Promise<{ secure: TLSSocket; certificate: PeerCertificate | undefined }> {
  const demands = options.ca !== undefined;
  const secure = new TLSSocket(stream as Socket, {
    isServer: true,
    secureContext: context,
    requestCert: demands,
    rejectUnauthorized: demands,
    ALPNProtocols: options.ALPNProtocols,
    SNICallback: options.SNICallback,
  });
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

function ignore(): void {}
