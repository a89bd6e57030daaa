import { type KeyObject, sign } from 'node:crypto';
import { abortable, ignore } from '../../base/async.js';
import { describeCause } from '../../base/errors.js';
import { printable } from '../../base/text.js';
import type { Agent } from '../keys/agent.js';
import { type KeyFile, publicKeyOf } from '../keys/key-file.js';
import type { PublicKey } from '../keys/public-key.js';
import { encodeSignature, hashOf } from '../keys/signature.js';
import { type Attempt, askHidden, NeedsOpenSsh } from './attempt.js';
import { type Identity, UnusableKey } from './identity.js';

/** One file's key once it is open, and the queue of logins that wait to ask for its passphrase. */
interface Lock {
  opened?: KeyObject;
  turn: Promise<unknown>;
}

const locksByPerson = new WeakMap<object, Map<string, Lock>>();

/** A key in a file. Its passphrase is asked for once, however many hosts and connections use it. */
export class FileIdentity implements Identity {
  readonly label: string;
  key?: PublicKey;
  private readonly lock: Lock;

  /** `text` is the file's content, and `companion` is the key in the .pub file beside it. */
  constructor(
    private readonly attempt: Attempt,
    path: string,
    text: string,
    private readonly file: KeyFile,
    companion: PublicKey | undefined,
    private readonly agent: Agent | undefined,
  ) {
    const locks = locksByPerson.get(attempt.person) ?? new Map<string, Lock>();
    this.lock = locks.get(text) ?? { turn: Promise.resolve() };
    locksByPerson.set(attempt.person, locks.set(text, this.lock));
    this.label = printable(path);
    this.key = file.publicKey ?? (this.lock.opened ? publicKeyOf(this.lock.opened) : companion);
  }

  get ready(): boolean {
    return !this.file.foreign && (!this.file.encrypted || this.lock.opened !== undefined);
  }

  async unlock(): Promise<PublicKey> {
    const { attempt, file, lock } = this;
    if (file.foreign && attempt.mayHandOver) throw new NeedsOpenSsh(attempt.config.name, file.foreign);
    if (file.foreign) throw new UnusableKey(`it is ${file.foreign}, which only the system's ssh can use`);
    if (!lock.opened) {
      const turn = lock.turn.then(() => (lock.opened ? undefined : this.open()));
      lock.turn = turn.catch(ignore);
      await abortable(turn, attempt.signal);
    }
    const key = file.publicKey ?? (lock.opened && publicKeyOf(lock.opened));
    if (!key) throw new UnusableKey('it is not an Ed25519, ECDSA or RSA key');
    if (this.key && !this.key.blob.equals(key.blob)) throw new UnusableKey('its .pub file is of another key');
    return key;
  }

  async sign(data: Buffer, algorithm: string): Promise<Buffer> {
    const key = this.lock.opened;
    if (!key) throw new UnusableKey('it is locked');
    return encodeSignature(algorithm, sign(hashOf(algorithm), data, { key, dsaEncoding: 'ieee-p1363' }));
  }

  private async open(): Promise<void> {
    const opened = this.file.encrypted ? await this.decrypt() : this.file.open();
    if (!opened) throw new UnusableKey('the key in it is damaged');
    this.lock.opened = opened;
    await this.addToAgent(opened);
  }

  private async decrypt(): Promise<KeyObject> {
    const question = `Enter passphrase for key '${this.label}': `;
    for (let tries = 0; tries < this.attempt.config.numberOfPasswordPrompts; tries++) {
      const again = tries > 0 ? 'That is not its passphrase.' : undefined;
      const passphrase = await askHidden(this.attempt, 'passphrase', question, again);
      if (!passphrase) throw new UnusableKey('no passphrase was given for it');
      const opened = this.file.open(passphrase);
      if (opened) return opened;
    }
    throw new UnusableKey('the passphrase was wrong');
  }

  /** AddKeysToAgent. */
  private async addToAgent(opened: KeyObject): Promise<void> {
    const { mode, seconds } = this.attempt.config.addKeysToAgent;
    if (mode === 'false' || !this.agent || this.attempt.extra) return;
    if (mode === 'ask') {
      const questions = [{ text: `Add key ${this.label} to the agent (yes/no)? `, echo: true }];
      if (!/^y(es)?$/i.test((await this.attempt.ask({ kind: 'confirmation', questions }))?.[0] ?? '')) return;
    }
    try {
      const key = publicKeyOf(opened);
      if (key) await this.agent.add(opened, key, this.label, seconds, mode === 'confirm');
    } catch (error) {
      this.attempt.report('debug', `add ${this.label} to the agent: ${describeCause(error)}`);
    }
  }
}
