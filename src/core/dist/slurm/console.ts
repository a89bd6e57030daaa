import { abortable, type Deferred, deferred, ignore } from '../../base/async.js';
import { GiB } from '../../base/bytes.js';
import { Queue } from '../../base/queue.js';
import { NodeError } from '../errors.js';
import { asOneCommand, explainEnd, type Machine, type Shell } from '../machine.js';
import { type Mark, newMark } from '../scripts.js';
import { Splitter } from '../splitter.js';

const LARGEST_REPLY = GiB;
const CLEAN_UP_MS = 15_000;

export interface Reply {
  ok: boolean;
  /** Standard output and error together. */
  output: Buffer;
}

/** One long-lived shell that runs commands in turn, so that each costs no login and no channel. */
export class Console {
  /** Resolves, with the reason, when the shell has ended. */
  readonly lost: Promise<NodeError>;
  private readonly waiting = new Queue<Deferred<Reply>>();
  private error?: NodeError;

  static async open(name: string, machine: Machine, setUp: string, signal?: AbortSignal): Promise<Console> {
    const mark = newMark();
    return new Console(name, await machine.openShell(`${setUp}\nprintf '${mark.format}'`, signal), mark);
  }

  private constructor(
    name: string,
    private readonly shell: Shell,
    private readonly mark: Mark,
  ) {
    const tooLarge = deferred<NodeError>();
    let begun = false;
    let output: Buffer | undefined;
    const splitter = new Splitter(mark.text, LARGEST_REPLY, (record, whole) => {
      if (!whole) tooLarge.resolve(new NodeError(name, "a task's output is larger than 1 GiB", { permanent: true }));
      else if (!begun) begun = true;
      else if (!output) output = record;
      else {
        this.waiting.shift()?.resolve({ ok: record.toString() === '0', output });
        output = undefined;
      }
    });
    shell.stdout.on('data', (piece: Buffer) => splitter.push(piece));
    this.lost = Promise.race([explainEnd(name, shell), tooLarge.promise]).then((error) => {
      this.error = error;
      while (this.waiting.length > 0) this.waiting.shift()?.reject(error);
      return error;
    });
  }

  ask(script: string): Promise<Reply> {
    if (this.error) return Promise.reject(this.error);
    const reply = deferred<Reply>();
    const { format } = this.mark;
    this.waiting.push(reply);
    this.shell.stdin.write(asOneCommand(`{ ${script}\n} </dev/null 2>&1; printf '${format}%s${format}' $?`));
    return reply.promise;
  }

  /** Waits for the shell's exit trap. */
  async close(): Promise<void> {
    this.shell.stdin.end();
    await abortable(this.lost, AbortSignal.timeout(CLEAN_UP_MS)).catch(ignore);
    this.shell.close();
  }
}
