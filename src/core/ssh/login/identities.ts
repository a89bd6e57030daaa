import { abortable } from '../../base/async.js';
import { MiB } from '../../base/bytes.js';
import { describeCause } from '../../base/errors.js';
import { FieldReader } from '../../base/field-reader.js';
import { printable, shellQuote } from '../../base/text.js';
import { agentSocket } from '../config/config.js';
import { isMissing, readTextFile } from '../config/files.js';
import { expandPath } from '../config/tokens.js';
import { Agent } from '../keys/agent.js';
import { parseKeyFile } from '../keys/key-file.js';
import { fingerprint, isCertificate, type PublicKey, parsePublicKeyLine } from '../keys/public-key.js';
import { type Attempt, HUMAN_DELAY_MS } from './attempt.js';
import { FileIdentity } from './file-identity.js';
import { type Identity, UnusableKey } from './identity.js';

const LARGEST_KEY_FILE = MiB;
/** In a FIDO signature's flags (PROTOCOL.u2f). */
const USER_PRESENT = 1;
/** Enough to tell apart keys that have one comment. */
const SHORT_FINGERPRINT = 'SHA256:'.length + 8;

/** A public key, or a certificate, to offer, and who signs for it. */
export interface Offer {
  label: string;
  identity: Identity;
  certificate?: PublicKey;
}

/** Finds the keys for one login: in files, in the agent and on tokens. */
export class Keyring {
  /** Why keys that the user might expect to work were left out. */
  readonly problems = new Set<string>();
  private agent?: Agent;
  private bound?: Promise<void>;
  private inAgent: Identity[] = [];

  constructor(private readonly attempt: Attempt) {}

  /** Keys that the config names come before the agent's others, which could use up the server's MaxAuthTries. */
  async offers(): Promise<Offer[]> {
    const { config, env, signal } = this.attempt;
    signal.throwIfAborted();
    if (config.pubkeyAuthentication === 'no') return [];
    const named = config.given.has('identityFile');
    const uris = config.identityFile.filter((name) => name.startsWith('pkcs11:'));
    const expanded = (name: string): string => expandPath(name, config.tokens, env);
    const paths = config.identityFile.filter((name) => !uris.includes(name)).map(expanded);
    const certificatePaths = config.certificateFile.map(expanded);
    this.inAgent = await this.listAgent();

    const onTokens = uris.length > 0 || config.pkcs11Provider ? await this.listTokens(uris) : [];
    const inFiles = paths.flatMap((path) => this.fromFile(path, named) ?? []);
    const own = [...onTokens, ...inFiles];
    const isOwn = ({ key }: Identity): boolean => own.some((other) => key && other.key?.plain.equals(key.plain));
    const fromAgent = this.inAgent.filter((identity) => !config.identitiesOnly || isOwn(identity));
    const ordered = named
      ? [...own, ...fromAgent.filter(isOwn), ...fromAgent]
      : [...onTokens, ...fromAgent.map((held) => own.find((mine) => sameKey(mine, held)) ?? held), ...inFiles];

    const certified = (path: string, mustExist: boolean): Offer[] => {
      const certificate = this.readPublicKey(path, mustExist);
      if (!certificate || !isCertificate(certificate.type)) return [];
      const identity =
        [...own, ...this.inAgent].find(({ key }) => key?.plain.equals(certificate.plain)) ??
        inFiles.find(({ key, label }) => !key && (mustExist || printable(path) === `${label}-cert.pub`));
      if (!identity && mustExist) this.complain(path, 'its private key is not among the identities');
      return identity ? [{ label: printable(path), identity, certificate }] : [];
    };
    const besideKeys = certificatePaths.length > 0 ? [] : paths.flatMap((path) => certified(`${path}-cert.pub`, false));
    return withoutRepeats([
      ...certificatePaths.flatMap((path) => certified(path, true)),
      ...paths.filter((path) => path.endsWith('-cert.pub')).flatMap((path) => certified(path, false)),
      ...ordered.flatMap((identity) => [
        { label: identity.label, identity },
        ...besideKeys.filter((offer) => offer.identity === identity),
      ]),
      ...besideKeys,
    ]);
  }

  close(): void {
    this.agent?.close();
  }

  private async listAgent(): Promise<Identity[]> {
    const { config, env, signal } = this.attempt;
    const path = agentSocket(config, env);
    if (!path) return [];
    const agent = new Agent(path);
    this.agent = agent;
    try {
      const keys = await abortable(agent.list(), signal);
      return keys.map(({ key, comment }) => this.agentIdentity(agent, key, comment));
    } catch (error) {
      signal.throwIfAborted();
      this.problems.add(`The agent at ${printable(path)} could not be used: ${describeCause(error)}.`);
      return [];
    }
  }

  private agentIdentity(agent: Agent, key: PublicKey, comment: string): Identity {
    const { attempt } = this;
    return {
      label: `${printable(comment) || key.family} [${fingerprint(key).slice(0, SHORT_FINGERPRINT)}] in the agent`,
      key,
      ready: attempt.trail.steps.some((step) => step.key?.equals(key.blob)),
      unlock: async () => key,
      sign: async (data, algorithm, proof) => {
        const began = performance.now();
        const isFido = key.family.endsWith('-SK');
        if (isFido) attempt.report('notice', `touch the key ${printable(comment)} if it asks for that`);
        try {
          this.bound ??= agent.bind(proof, false);
          await this.bound;
          const signature = await agent.sign(key, data, algorithm);
          const reader = new FieldReader(signature);
          const [used] = [reader.string(), reader.bytes()];
          if (key.family === 'RSA' && used !== algorithm) throw new Error(`the agent cannot sign with ${algorithm}`);
          const touched = ((reader.rest()[0] ?? 0) & USER_PRESENT) !== 0;
          if (isFido ? touched : performance.now() - began > HUMAN_DELAY_MS) attempt.neededPerson();
          return signature;
        } catch (error) {
          throw new UnusableKey(describeCause(error));
        }
      },
    };
  }

  private async listTokens(uris: string[]): Promise<Identity[]> {
    const { tokenIdentities } = await import('./token-identities.js');
    return tokenIdentities(this.attempt, uris, (label, cause) => this.complain(label, cause));
  }

  /** A public key's file, or a private key that is locked, stands for the same key in the agent. */
  private fromFile(given: string, named: boolean): Identity | undefined {
    const path = given.replace(/-cert\.pub$/, '');
    let publicKey: PublicKey | undefined;
    const held = (key?: PublicKey): Identity | undefined =>
      this.inAgent.find((identity) => key && identity.key?.blob.equals(key.blob)) ??
      this.inAgent.find(
        (identity) => key && identity.key?.plain.equals(key.plain) && !identity.key.blob.equals(key.plain),
      );
    try {
      publicKey = this.readPublicKey(`${path}.pub`, false);
      const { text, stats } = readTextFile(path, LARGEST_KEY_FILE);
      const itself = parsePublicKeyLine(text);
      publicKey = itself ?? publicKey;
      if (itself) throw new Error('it is a public key, and the agent does not hold its private key');
      if (stats.isFile() && stats.uid === process.getuid?.() && (stats.mode & 0o077) !== 0) {
        throw new Error(`other users can read it (chmod 600 ${shellQuote(printable(path))})`);
      }
      const file = parseKeyFile(text);
      const alreadyHeld = held(file.publicKey ?? publicKey);
      const identity = new FileIdentity(
        this.attempt,
        path,
        text,
        file,
        publicKey,
        alreadyHeld ? undefined : this.agent,
      );
      return identity.ready ? identity : (alreadyHeld ?? identity);
    } catch (error) {
      if (held(publicKey)) return held(publicKey);
      if (!isMissing(error)) this.complain(path, describeCause(error));
      else if (named) this.problems.add(`The key ${printable(path)} does not exist.`);
      return undefined;
    }
  }

  private readPublicKey(path: string, mustExist: boolean): PublicKey | undefined {
    try {
      const key = parsePublicKeyLine(readTextFile(path, LARGEST_KEY_FILE).text);
      if (mustExist && !isCertificate(key?.type ?? '')) throw new Error('it holds no certificate');
      return key;
    } catch (error) {
      if (mustExist) this.complain(path, describeCause(error));
      return undefined;
    }
  }

  private complain(name: string, cause: string): void {
    this.attempt.report('warning', `cannot use ${printable(name)}: ${cause}`);
  }
}

function sameKey(one: Identity, other: Identity): boolean {
  return one.key !== undefined && other.key?.blob.equals(one.key.blob) === true;
}

function withoutRepeats(offers: Offer[]): Offer[] {
  const name = ({ certificate, identity }: Offer): unknown =>
    (certificate ?? identity.key)?.blob.toString('base64') ?? identity;
  const names = offers.map(name);
  return offers.filter((_, index) => names.indexOf(names[index]) === index);
}
