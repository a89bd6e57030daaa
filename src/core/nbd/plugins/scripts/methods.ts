// The calling rules of nbdkit-sh-plugin(3), "Programming model" and "Exit codes".
import { Budget } from '../../../base/budget.js';
import { fromBytes, MiB } from '../../../base/bytes.js';
import { describeCause, errorCode } from '../../../base/errors.js';
import { DiskError } from '../../device.js';
import type { ServerContext } from '../../plugin.js';
import { type ProgramOptions, type ProgramResult, runProgram } from '../../program.js';

export interface ShellScript {
  /** For messages. */
  name: string;
  tmpdir: string;
  /** The program that has a method, or undefined if there is known to be none. */
  commandFor(method: string): string[] | undefined;
}

type Arguments = (string | number | boolean)[];
type Streams = Pick<ProgramOptions, 'input' | 'mostOutput'>;

const STATUS = { ok: 0, missing: 2, false: 3 };
const MOST_TEXT = 16 * MiB;
const ERRNO = /^(EPERM|EIO|ENOMEM|EINVAL|ENOSPC|ESHUTDOWN|EOVERFLOW|ENOTSUP|EOPNOTSUPP|EROFS|EDQUOT|EFBIG)(?:\s+|$)/i;

/** Runs a script's methods, as many at a time as `turns` allows. */
export class Methods {
  constructor(
    private readonly script: ShellScript,
    private readonly server: ServerContext,
    private readonly turns = new Budget(() => 1),
  ) {}

  /** The same script, with turns of its own. */
  atOnce(count: number): Methods {
    return new Methods(this.script, this.server, new Budget(() => count));
  }

  /** What it printed, or undefined if the script lacks the method. */
  async optional(method: string, args: Arguments = [], streams: Streams = {}): Promise<Buffer | undefined> {
    const result = await this.run(method, args, streams);
    if (result?.status === STATUS.false) throw this.wrong(method, 'exit status 3 means "false", and is no answer here');
    return result?.stdout;
  }

  async required(method: string, args: Arguments, streams: Streams = {}): Promise<Buffer> {
    const output = await this.optional(method, args, streams);
    if (!output) throw this.wrong(method, 'the script has no such method');
    return output;
  }

  /** Without its last newline. */
  async text(method: string, args: Arguments = []): Promise<string | undefined> {
    const output = await this.optional(method, args);
    return output && fromBytes(output).replace(/\n$/, '');
  }

  async boolean(method: string, args: Arguments): Promise<boolean | undefined> {
    const result = await this.run(method, args, {});
    return result && result.status === STATUS.ok;
  }

  wrong(method: string, cause: string, code = 'EIO'): DiskError {
    return new DiskError(code, `${this.script.name}: ${method}: ${cause}`);
  }

  private async run(method: string, args: Arguments, streams: Streams): Promise<ProgramResult | undefined> {
    const command = this.script.commandFor(method);
    if (!command) return undefined;
    const { mostOutput = MOST_TEXT, input } = streams;
    const env = { ...this.server.env, tmpdir: this.script.tmpdir };
    const result = await this.turns
      .run(() =>
        runProgram([...command, method, ...args.map(String)], { env, input, mostOutput, stopping: this.server.signal }),
      )
      .catch((error) => {
        const lacksInterpreter = errorCode(error) === 'ENOENT';
        throw this.wrong(
          method,
          lacksInterpreter ? 'the script or the program on its #! line is not there' : describeCause(error),
        );
      });
    if (result.stdout.length > mostOutput) throw this.wrong(method, `printed more than ${mostOutput} bytes`);
    if (result.status === STATUS.missing) {
      // A shell also ends with 2 on a syntax error, and this is the only trace of it.
      if (result.stderr.length > 0)
        this.server.log.debug(`${this.script.name}: ${method}: ${fromBytes(result.stderr).trim()}`);
      return undefined;
    }
    if (result.status === STATUS.ok || result.status === STATUS.false) return result;
    const complaint = fromBytes(result.stderr).trim();
    const ending = result.signal ? `ended by ${result.signal}` : `exit status ${result.status}`;
    const code = ERRNO.exec(complaint)?.[1]?.toUpperCase();
    throw this.wrong(method, complaint.replace(ERRNO, '').replaceAll('\n', '; ') || code || ending, code);
  }
}
