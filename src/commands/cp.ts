import { UsageError } from '../core/base/errors.js';
import type { SftpHost } from '../core/files/pool.js';
import { withBrackets } from '../core/ssh/endpoint.js';
import { type CopySource, type CopyTarget, copy } from '../core/transfer/copy.js';
import type { CopyOptions } from '../core/transfer/options.js';
import type { Transfer } from '../core/transfer/transfer.js';
import { reportTransfer } from '../tui/transfer/report.js';
import type { Manual } from './support/command.js';
import { type Completes, flag, jsonFlag } from './support/flags.js';
import { parseRemotePath, type RemotePath } from './support/remote-path.js';
import { TransferCommand } from './support/transfer-command.js';

export default class CpCommand extends TransferCommand {
  static manual: Manual = {
    summary: 'Copy files and folders to, from and between hosts',
    synopsis: ['[FLAG...] SOURCE... TARGET'],
    details:
      'Each operand is a local path, [user@]host:path, an scp:// or sftp:// URI, or - for standard input or output. ' +
      'After an interruption, the same command carries on where it stopped.',
    examples: [
      ['Fetch a file', 'tsh cp db1:/srv/dump.sql .'],
      ['Send what has changed in a tree', "tsh cp -r --sync --exclude '*.o' src/. build1:work"],
      ['Store a stream, and check it', 'tar c data | tsh cp --verify - backup:data.tar'],
    ],
  };
  static operandsComplete: Completes[] = ['local-or-remote'];

  recursive = flag.boolean('-r', 'Copy folders with all that they hold');
  preserve = flag.boolean('-p', 'Keep modes and times');
  batch = flag.boolean('-B', 'Never ask for a password or a passphrase', { sshOption: () => 'BatchMode=yes' });
  scpProtocol = flag.boolean('-O', 'Use the older SCP protocol');
  sftpProtocol = flag.boolean('-s', 'Use SFTP, and never fall back to SCP');
  anyNames = flag.boolean('-T', 'With SCP, take whatever names the server sends');
  throughHere = flag.boolean('-3', 'Copy between hosts through this machine (the default)');
  directly = flag.boolean('-R', "Copy between hosts directly, with the source's scp");
  intoFolder = flag.boolean('-d', 'The target must be a folder');
  receiving = flag.boolean('-t', "Be the far end of another host's scp, and receive");
  sending = flag.boolean('-f', "Be the far end of another host's scp, and send");
  sync = flag.boolean('--sync', 'Skip files whose size and time match; keep times');
  verify = flag.boolean('--verify', 'Compare checksums before a file gets its name');
  exclude = flag.list('--exclude', 'GLOB', 'Leave out what matches; may be repeated');
  dryRun = flag.boolean('--dry-run', 'List what would be copied, and change nothing');
  links = flag.boolean('--links', 'Copy links as links');
  sparse = flag.boolean('--sparse', 'Leave holes for runs of zeros');
  fsync = flag.boolean('--fsync', 'Flush each file to its disk');
  inPlace = flag.boolean('--inplace', 'Write under the final name, with no part file');
  noResume = flag.boolean('--no-resume', 'Start afresh, whatever an earlier run left');
  json = jsonFlag();

  async execute(): Promise<number> {
    const { failures } = await (this.receiving || this.sending ? (await this.farEnd()).done : this.copyAndReport());
    return failures.length > 0 ? 1 : 0;
  }

  private async copyAndReport(): Promise<Awaited<Transfer['done']>> {
    const { stdout, terminal } = this.context;
    const sources = this.operands.slice(0, -1);
    const target = this.operands.at(-1);
    if (target === undefined || sources.length === 0) throw new UsageError('a source and a target are needed');
    if (this.operands.includes('')) throw new UsageError('an operand is empty');
    if (this.json && target === '-') throw new UsageError('--json and the target - cannot share standard output');
    const dataOnTerminal =
      (target === '-' && stdout.isTTY) || (sources.includes('-') && this.context.openStdin().isTTY);
    const transfer = (await this.directCopy(sources, target)) ?? (await this.copy(sources, target));
    return reportTransfer(transfer, {
      mode: this.json ? 'json' : this.quiet || dataOnTerminal ? 'quiet' : 'auto',
      title: this.title,
      terminal,
      stdout,
      verbose: this.debugging,
      withoutKeys: target === '-',
    });
  }

  private async copy(operands: string[], targetOperand: string): Promise<Transfer> {
    const hosts = new Map<string, SftpHost>();
    const locate = async (operand: string): Promise<{ host?: SftpHost; path: string }> => {
      const remote = parseRemotePath(operand);
      if (!remote) return { path: operand };
      const key = JSON.stringify(remote.destination);
      hosts.set(key, hosts.get(key) ?? (await this.hostFor(remote.destination)));
      return { host: hosts.get(key), path: remote.path };
    };
    const sources: CopySource[] = [];
    for (const operand of operands)
      sources.push(operand === '-' ? { stream: this.context.openStdin() } : await locate(operand));
    const target: CopyTarget = targetOperand === '-' ? { stream: this.context.stdout } : await locate(targetOperand);
    const chosen = this.lastOf('-O', '-s');
    if (chosen === '-O' && this.serverProgram !== undefined)
      throw new UsageError('-D talks SFTP, so it cannot go with -O');
    return copy(sources, target, {
      ...this.copyOptions(),
      protocol: chosen === undefined ? undefined : chosen === '-O' ? 'scp' : 'sftp',
      retries: this.retries,
      anyNames: this.anyNames,
      bareBrackets: this.sshProgram !== undefined,
    });
  }

  /** As in scp, -R matters only when the sources and the target are all remote. */
  private async directCopy(operands: string[], targetOperand: string): Promise<Transfer | undefined> {
    if (this.lastOf('-3', '-R') !== '-R') return undefined;
    const target = parseRemotePath(targetOperand);
    const remotes = operands.flatMap((operand) => parseRemotePath(operand) ?? []);
    if (!target || remotes.length === 0) return undefined;
    if (remotes.length < operands.length) throw new UsageError('with -R, the sources must all be remote');
    const sources = [];
    for (const { destination, path } of remotes) sources.push({ host: await this.hostFor(destination), path });
    const { copyDirectly } = await import('../core/transfer/scp-copy.js');
    return copyDirectly(sources, asScpOperand(target), this.copyOptions());
  }

  private async farEnd(): Promise<Transfer> {
    if (this.receiving && this.sending) throw new UsageError('-t and -f cannot go together');
    const { serveScp } = await import('../core/transfer/scp-copy.js');
    const { openStdin, stdout } = this.context;
    return serveScp(this.sending ? 'from' : 'to', this.operands, openStdin(), stdout, this.copyOptions());
  }

  private copyOptions(): CopyOptions {
    const { recursive, preserve, intoFolder, sync, verify, exclude, dryRun, links, sparse, fsync, inPlace } = this;
    const { bytesPerSecond, tuning, signal } = this;
    const choices = { recursive, preserve, intoFolder, sync, verify, exclude, dryRun, links, sparse, fsync, inPlace };
    return { ...choices, resume: !this.noResume, bytesPerSecond, tuning, signal };
  }

  private lastOf(...names: string[]): string | undefined {
    return this.given.findLast(({ name }) => names.includes(name))?.name;
  }
}

function asScpOperand({ destination: { host, user, port }, path }: RemotePath): string {
  const where = withBrackets(host);
  if (port === undefined) return `${user ? `${user}@` : ''}${where}:${path}`;
  return `scp://${user ? `${encodeURIComponent(user)}@` : ''}${where}:${port}/${path.replace(/[%+]/g, encodeURIComponent)}`;
}
