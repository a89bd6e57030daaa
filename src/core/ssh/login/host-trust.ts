import { abortable } from '../../base/async.js';
import { describeCause, LoginError } from '../../base/errors.js';
import { printable, quoted, shellQuote } from '../../base/text.js';
import { isMissing, readTextFile } from '../config/files.js';
import { expandTilde } from '../config/tokens.js';
import { addKnownKey, findKnownKeys, type KnownKey, LARGEST_KNOWN_HOSTS } from '../keys/known-hosts.js';
import { fingerprint, isCertificate, type PublicKey, parsePublicKey, signatureAlgorithms } from '../keys/public-key.js';
import { type Attempt, NeedsOpenSsh } from './attempt.js';

const MOST_ASKINGS = 5;

/** What the known_hosts files say of one host, and the decision on the key that it shows. */
export class HostTrust {
  /** As known_hosts has it: `host`, `[host]:port` or the HostKeyAlias. */
  private readonly name: string;
  private readonly files: { file: string; text: string }[];
  private readonly lines: KnownKey[];
  private readonly trusted: KnownKey[];
  /** Whether the host's key is in one of the user's own files, under this very name and port. */
  private vouchedForByUser = false;

  /** Throws if the host can only be checked by its certificate. */
  constructor(private readonly attempt: Attempt) {
    const { config, env } = attempt;
    const { hostKeyAlias, hostName, port } = config;
    this.name = hostKeyAlias ?? (port === 22 ? hostName : `[${hostName}]:${port}`);
    const paths = [...config.userKnownHostsFile, ...config.globalKnownHostsFile.map((path) => expandTilde(path, env))];
    this.files = paths.map((file) => ({ file, text: this.read(file) }));
    this.lines = this.linesFor(this.name);
    // ssh falls back on what is known of the host at the usual port.
    if (this.lines.every(({ marker }) => marker) && !hostKeyAlias && port !== 22) {
      this.lines.push(...this.linesFor(hostName).map((line) => ({ ...line, otherPort: true })));
    }
    this.trusted = this.lines.filter(({ marker }) => !marker);
    // A revoked key may be the authority that signed this host's certificate.
    if (this.trusted.length === 0 || this.lines.some(({ marker }) => marker === '@revoked')) this.deferToAuthority();
  }

  /** HostKeyAlgorithms, with those first for which a key is known. */
  get algorithms(): string[] {
    const { hostKeyAlgorithms } = this.attempt.config;
    const known = this.trusted.flatMap(({ key }) => signatureAlgorithms(key));
    return [...new Set([...hostKeyAlgorithms.filter((name) => known.includes(name)), ...hostKeyAlgorithms])];
  }

  /** Rejects unless the login may go on. False means that it may, but with no secrets and no forwarding. */
  async check(blob: Buffer, address: string | undefined): Promise<boolean> {
    const { config, trail } = this.attempt;
    const key = parsePublicKey(blob);
    if (!key) throw this.refusal('it is malformed');
    this.attempt.report('debug', `host key ${this.describe(key)}`);
    if ((key.rsaBits ?? Infinity) < config.requiredRSASize) {
      throw this.refusal(`it has ${key.rsaBits} bits, and RequiredRSASize is ${config.requiredRSASize}`);
    }
    const matching = this.lines.filter((line) => line.key.blob.equals(blob));
    const revoked = matching.find(({ marker }) => marker === '@revoked');
    if (revoked) throw this.refusal(`${this.describe(key)} is revoked (${place(revoked)})`);
    if (this.attempt.judgeHostKey) return this.leaveToProgram(key);
    this.vouchedForByUser = matching.some(
      (line) => !line.marker && !('otherPort' in line) && config.userKnownHostsFile.includes(line.file),
    );
    if (matching.some(({ marker }) => !marker) || trail.hostKey?.equals(blob)) return true;
    const local = /^(127\.|::1$|::ffff:127\.)/.test(address ?? '');
    if (local && config.noHostAuthenticationForLocalhost && !config.hostKeyAlias) return true;

    this.deferToAuthority();
    const others = this.trusted.filter((line) => !('otherPort' in line));
    const other = others.findLast((line) => line.key.type === key.type) ?? others.at(-1);
    if (other) return this.changed(key, other);
    // No file may have kept the first key, and a remembered password is about to go to whoever shows this one.
    if (trail.hostKey) throw this.refusal('it is not the key that the first connection saw');
    await this.admit(key, address);
    return true;
  }

  /** UpdateHostKeys, once `check` has passed. */
  get mayLearn(): boolean {
    return this.vouchedForByUser && this.attempt.config.updateHostKeys === 'yes' && !this.attempt.extra;
  }

  /** Whether a further key of the host's is new, and one that a later login could use. */
  wouldLearn(key: PublicKey): boolean {
    const { hostKeyAlgorithms, requiredRSASize } = this.attempt.config;
    if (isCertificate(key.type) || (key.rsaBits ?? Infinity) < requiredRSASize) return false;
    const allowed = signatureAlgorithms(key).some((algorithm) => hostKeyAlgorithms.includes(algorithm));
    return allowed && !this.lines.some((line) => line.key.blob.equals(key.blob) && !('otherPort' in line));
  }

  /** Adds a key to the user's first file. */
  record(key: PublicKey): void {
    const { config, report } = this.attempt;
    const [file = ''] = config.userKnownHostsFile;
    try {
      addKnownKey(file, this.name, key, config.hashKnownHosts);
      this.lines.push({ key, file, line: 0 });
      report('notice', `added the ${key.family} key of ${printable(this.name)} to ${quoted(file)}`);
    } catch (error) {
      report('warning', `add the host's key to ${quoted(file)}: ${describeCause(error)}`);
    }
  }

  private async leaveToProgram(key: PublicKey): Promise<true> {
    const { config, judgeHostKey, signal } = this.attempt;
    const base64 = key.blob.toString('base64');
    const verdict = judgeHostKey?.({ host: config.name, type: key.type, base64, fingerprint: fingerprint(key) });
    if ((await abortable(Promise.resolve(verdict), signal)) === true) return true;
    throw this.refusal(`${this.describe(key)} was not accepted by the hostKeyPolicy`);
  }

  private changed(key: PublicKey, known: KnownKey): false {
    const { config, report } = this.attempt;
    const change = `it has changed to ${this.describe(key)}, and no longer matches ${place(known)}`;
    if (config.strictHostKeyChecking === 'no') {
      report('warning', `host key: ${change}; passwords and forwarding are off`);
      return false;
    }
    const mend = `ssh-keygen -f ${shellQuote(known.file)} -R ${shellQuote(this.name)}`;
    throw this.refusal(
      change,
      `Someone may be posing as the host. If you know that its key was replaced, run:\n${mend}`,
    );
  }

  private async admit(key: PublicKey, address: string | undefined): Promise<void> {
    const { config } = this.attempt;
    const unknown = `${this.describe(key)} is not known`;
    if (config.strictHostKeyChecking === 'yes') {
      throw this.refusal(`${unknown}, and StrictHostKeyChecking is on`, `Add it to known_hosts as ${this.name}.`);
    }
    if (config.userKnownHostsFile.length === 0) throw this.refusal(`${unknown}, and UserKnownHostsFile is none`);
    const accepted = config.strictHostKeyChecking !== 'ask' || (await this.confirm(key, address));
    if (accepted === false) throw this.refusal(`${unknown}, and was not accepted`);
    if (accepted === undefined) {
      const hint = this.attempt.fromProgram
        ? 'Add it to known_hosts, or give a hostKeyPolicy or a prompter that accepts it.'
        : 'Log in once from a terminal to check it, or set the ssh option StrictHostKeyChecking=accept-new.';
      throw this.refusal(`${unknown}, and there is nobody to ask`, hint);
    }
    this.record(key);
    this.vouchedForByUser = true;
  }

  private async confirm(key: PublicKey, address: string | undefined): Promise<boolean | undefined> {
    const { config } = this.attempt;
    const print = fingerprint(key, config.fingerprintHash);
    const host = printable(address && address !== config.hostName ? `${this.name} (${address})` : this.name);
    const instruction = `The host ${host} is not known yet.\n${key.family} key fingerprint: ${print}`;
    let text = 'Trust it and continue connecting (yes/no/[fingerprint])? ';
    for (let asked = 0; asked < MOST_ASKINGS; asked++) {
      const questions = [{ text, echo: true }];
      const answers = await this.attempt.ask({ kind: 'unknown-host', ...(asked === 0 && { instruction }), questions });
      const answer = answers?.[0]?.trim();
      if (answer === undefined) return undefined;
      if (answer === print || /^yes$/i.test(answer)) return true;
      if (/^(no|)$/i.test(answer)) break;
      text = "Please type 'yes', 'no' or the fingerprint: ";
    }
    return false;
  }

  /** ssh2 cannot check a host certificate. Without the system's ssh, the plain key is judged as any other. */
  private deferToAuthority(): void {
    if (this.attempt.mayHandOver && this.lines.some(({ marker }) => marker === '@cert-authority')) {
      throw new NeedsOpenSsh(this.attempt.config.name, 'host certificates');
    }
  }

  private linesFor(name: string): KnownKey[] {
    return this.files.flatMap(({ file, text }) => findKnownKeys(text, name, file));
  }

  private read(file: string): string {
    try {
      return readTextFile(file, LARGEST_KNOWN_HOSTS).text;
    } catch (error) {
      if (!isMissing(error)) this.attempt.report('warning', `read ${quoted(file)}: ${describeCause(error)}`);
      return '';
    }
  }

  private describe(key: PublicKey): string {
    return `${key.family} ${fingerprint(key, this.attempt.config.fingerprintHash)}`;
  }

  private refusal(cause: string, hint?: string): LoginError {
    return new LoginError(`verify the host key of ${quoted(this.attempt.config.name)}: ${cause}`, { hint });
  }
}

function place({ file, line }: KnownKey): string {
  return `${printable(file)}:${line}`;
}
