import type { SessionProof } from '../keys/agent.js';
import type { PublicKey } from '../keys/public-key.js';

/** A key to offer a server, wherever its private half is. */
export interface Identity {
  /** For messages: printable, and free of secrets. */
  label: string;
  /** Undefined if it cannot be known without a passphrase or a PIN. */
  key?: PublicKey;
  /** Whether it signs without troubling anyone, so that the server need not be asked about it first. */
  readonly ready: boolean;
  /** Makes it ready, asking if need be, and gives its key. Rejects with an UnusableKey to be passed over. */
  unlock(): Promise<PublicKey>;
  /** `algorithm` is never a certificate's. */
  sign(data: Buffer, algorithm: string, proof: SessionProof): Promise<Buffer>;
}

/** Why one key cannot be used. The login goes on with the others. */
export class UnusableKey extends Error {}
