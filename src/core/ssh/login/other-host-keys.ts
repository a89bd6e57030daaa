// UpdateHostKeys: after a login the server announces all its keys, and proves those that are asked about
// (OpenSSH's PROTOCOL, section 2.5). Knowing them lets it retire the one in use without a warning.
import ssh2KeyParser from 'ssh2/lib/protocol/keyParser.js';
import ssh2Utils from 'ssh2/lib/protocol/utils.js';
import { unlessThrown } from '../../base/async.js';
import { FieldReader } from '../../base/field-reader.js';
import { encodeFields } from '../channels/messages.js';
import { type PublicKey, parsePublicKey, signatureAlgorithms } from '../keys/public-key.js';
import { hashOf } from '../keys/signature.js';
import type { HostTrust } from './host-trust.js';

const PROVE = 'hostkeys-prove-00@openssh.com';
const MOST_KEYS = 16;

/** Sends a global request, and gives its reply, or undefined for a refusal. */
type Ask = (name: string, fields: Buffer[]) => Promise<Buffer | undefined>;

/** Records the announced keys that are new, if the server shows that it holds them all. */
export async function learnHostKeys(announced: Buffer[], trust: HostTrust, sessionId: Buffer, ask: Ask): Promise<void> {
  const keys = announced
    .slice(0, MOST_KEYS)
    .flatMap((blob) => parsePublicKey(blob) ?? [])
    .filter((key) => trust.wouldLearn(key));
  if (keys.length === 0) return;
  const blobs = keys.map(({ blob }) => blob);
  const reply = await ask(PROVE, blobs);
  if (!reply) return;
  const signatures = new FieldReader(reply);
  const proven = (key: PublicKey): boolean =>
    verify(key, encodeFields([PROVE, sessionId, key.blob]), signatures.bytes());
  if (unlessThrown(() => keys.every(proven))) for (const key of keys) trust.record(key);
}

function verify(key: PublicKey, data: Buffer, signature: Buffer): boolean {
  const fields = new FieldReader(signature);
  const algorithm = fields.string();
  const parsed = ssh2KeyParser.parseKey(key.blob);
  if (parsed instanceof Error || !signatureAlgorithms(key).includes(algorithm)) return false;
  // ssh2 returns an Error, which is truthy, where it could not check.
  return parsed.verify(data, ssh2Utils.sigSSHToASN1(fields.bytes(), algorithm), hashOf(algorithm)) === true;
}
