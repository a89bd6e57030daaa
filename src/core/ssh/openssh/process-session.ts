import { PassThrough } from 'node:stream';
import { deferred, ignore } from '../../base/async.js';
import { Tail } from '../../base/tail.js';
import type { ExitStatus, Session } from '../connection.js';
import type { SshProcess } from './launcher.js';
import { StreamChannel } from './stream-channel.js';

/** ssh's status for its own failures, which a remote program may also end with. */
export const SSH_FAILED = 255;

/** Says what went wrong, if anything, when ssh failed. `heard` is whether the program wrote any output. */
export type Diagnose = (lastLines: string[], heard: boolean) => Promise<Error | undefined>;

/** A session that is one ssh process, as scp has it. */
export class ProcessSession extends StreamChannel implements Session {
  readonly stderr = new PassThrough();
  readonly exited: Promise<ExitStatus>;
  /** True at the program's first output, and false if it ends with none. Rejects as `exited` does. */
  readonly answered: Promise<boolean>;
  private readonly giveUp: (error: Error | null) => void;

  constructor(child: SshProcess, diagnose: Diagnose) {
    const exit = deferred<ExitStatus>();
    super(child.stdout, child.stdin, () => exit.promise.then(ignore, (error: Error) => error), false);
    this.exited = exit.promise;
    let heard = false;
    this.answered = new Promise((resolve, reject) => {
      child.stdout.once('data', () => {
        heard = true;
        resolve(true);
      });
      this.exited.then(() => resolve(false), reject);
    });
    this.answered.catch(ignore);
    const said = new Tail(child.stderr);
    child.stderr.pipe(this.stderr);
    child.on('close', async (code) => {
      const failed = code === null || code === SSH_FAILED;
      const error = failed ? await diagnose(said.lines, heard) : undefined;
      if (error) exit.reject(error);
      else exit.resolve({ code: code ?? undefined });
      this.closeOnceRead();
    });
    this.giveUp = (error) => {
      if (error && error.name !== 'AbortError') exit.reject(error);
      else exit.resolve({});
      child.kill();
    };
  }

  /** ssh has no way to pass one on. */
  signal(): void {}

  /** ssh takes the size from its own terminal, and has none. */
  resize(): void {}

  override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
    this.giveUp(error);
    super._destroy(error, done);
  }
}
