import { Budget } from '../base/budget.js';
import { printable } from '../base/text.js';
import type { RemoteFileSystem } from '../files/remote.js';
import type { SftpClient } from '../sftp/client.js';
import { FileError } from '../sftp/errors.js';
import type { Transfer } from '../transfer/transfer.js';
import type { Frontend } from './frontend.js';
import type { Shell } from './shell.js';
import type { Side } from './side.js';
import type { Word } from './words.js';

const REQUESTS_AT_ONCE = 256;

export interface Arguments {
  /** The command's name as it was typed, in lower case. */
  name: string;
  flags: string;
  operands: Word[];
  /** All that follows the name. */
  rest: string;
  inBackground: boolean;
}

/** One run of one command. After an interrupt it starts no further change and prints nothing more. */
export class Call {
  readonly remote: Side<RemoteFileSystem>;
  readonly local: Side;
  failed = false;
  /** Work that stops by itself when interrupted, and is waited for, since it has something to say. */
  tidying?: Promise<unknown>;
  private readonly slots = new Budget(() => REQUESTS_AT_ONCE);

  constructor(
    readonly shell: Shell,
    readonly given: Arguments,
    readonly signal: AbortSignal,
  ) {
    this.remote = shell.remote;
    this.local = shell.local;
  }

  get frontend(): Frontend {
    this.signal.throwIfAborted();
    return this.shell.frontend;
  }

  /** Whether any of these flags was given. */
  has(letters: string): boolean {
    return this.lastOf(letters) !== undefined;
  }

  lastOf(letters: string): string | undefined {
    return [...this.given.flags].findLast((letter) => letters.includes(letter));
  }

  /** An operand that the command has declared as required. */
  operand(index: number): Word {
    return this.given.operands[index] as Word;
  }

  print(lines: string | string[]): void {
    const all = [lines].flat();
    if (all.length > 0) this.frontend.print(all.map(printable).join('\n'));
  }

  /** Says what is being done, unless the shell is quiet. */
  note(lines: string | string[]): void {
    if (!this.shell.settings.quiet) this.print(lines);
  }

  /** For `.catch()`: one path has failed, and the others go on. Anything worse still ends the command. */
  readonly fail = (error: unknown): undefined => {
    if (!(error instanceof FileError)) throw error;
    this.failed = true;
    this.frontend.report(error);
    return undefined;
  };

  /** Asks the server in its turn, once there is a connection, unless the command was interrupted meanwhile. */
  ask<T>(request: (client: SftpClient) => Promise<T>): Promise<T> {
    return this.slots.run(async () => {
      this.signal.throwIfAborted();
      const client = await this.remote.files.client();
      this.signal.throwIfAborted();
      return request(client);
    });
  }

  /** Works on all the items at once, and then reports the failures in the items' order. */
  async each<T>(items: T[], work: (item: T) => Promise<unknown>): Promise<void> {
    for (const outcome of await Promise.allSettled(items.map(work)))
      if (outcome.status === 'rejected') this.fail(outcome.reason);
  }

  async follow(transfer: Transfer): Promise<void> {
    const following = this.shell.frontend.follow(transfer, this.shell.settings.progress);
    this.tidying = following;
    if ((await following).failures.length > 0) this.failed = true;
  }
}
