// The lines and the script variables of nbdkit-log-filter(1).
import { Budget } from '../../../base/budget.js';
import { describeCause } from '../../../base/errors.js';
import { printable } from '../../../base/text.js';
import type { ServerContext } from '../../plugin.js';
import { runProgram } from '../../program.js';
import { errnoName } from '../../protocol.js';
import type { ReportFile } from './files.js';

/** The words of a list are quoted already. */
export type Fields = Record<string, string | number | boolean | string[] | undefined>;

export interface Entry {
  act: string;
  connection?: number;
  id?: number;
  fields?: Fields;
}

const SCRIPTS_AT_ONCE = 16;

export class RequestLog {
  private readonly scripts = new Budget(() => SCRIPTS_AT_ONCE);

  constructor(
    private readonly server: ServerContext,
    readonly file?: ReportFile,
    private readonly script?: string,
  ) {}

  async print({ act, connection, id, fields }: Entry, type: 'PRINT' | 'ENTER' | 'LEAVE' = 'PRINT'): Promise<void> {
    const words = [
      timestamp(),
      ...assignments({ connection }),
      type === 'LEAVE' ? `...${act}` : act,
      ...assignments({ id, ...fields }),
      ...(type === 'ENTER' ? ['...'] : []),
    ];
    this.file?.write(`${words.join(' ')}\n`);
    if (this.script !== undefined) await this.runScript(this.script, { act, type, connection, id, ...fields });
  }

  /** One entry before `work`, and one after it with how it ended. */
  async around<T>(entry: Entry, work: () => Promise<T>, describe?: (result: T) => Fields): Promise<T> {
    await this.print(entry, 'ENTER');
    const result = await work().catch(async (error) => {
      await this.print({ ...entry, fields: { return: -1, error: errnoName(error) } }, 'LEAVE');
      throw error;
    });
    await this.print({ ...entry, fields: { ...describe?.(result), return: 0 } }, 'LEAVE');
    return result;
  }

  /** The values go through the environment, so an export's name is never read as shell. */
  private async runScript(script: string, fields: Fields): Promise<void> {
    const variables = Object.entries(fields).map(([name, value]) => [name, plain(value)]);
    const { env, signal, stdinTaken, log } = this.server;
    const options = { env: { ...env, ...Object.fromEntries(variables) }, stdout: stdinTaken ? 2 : 1, stderr: 2 };
    await this.scripts
      .run(() => runProgram(['/bin/sh', '-c', script], { ...options, stopping: signal }))
      .catch((error) => log.error(`logscript: ${describeCause(error)}`));
  }
}

function plain(value: Fields[string]): string | undefined {
  if (Array.isArray(value)) return value.join(' ');
  return typeof value === 'boolean' ? String(Number(value)) : value?.toString();
}

function assignments(fields: Fields): string[] {
  return Object.entries(fields).flatMap(([name, value]) => {
    const text = plain(value);
    return text === undefined ? [] : `${name}=${Array.isArray(value) ? `(${text})` : quote(text)}`;
  });
}

/** nbdkit's quoting, except that a control character is escaped, so that a name cannot forge a line. */
export function quote(word: string): string {
  return /^[\w.,:/=-]+$/.test(word) ? word : `"${printable(word.replace(/["$`\\]/g, '\\$&'))}"`;
}

/** UTC. The wall clock has only milliseconds, so the rest comes from the process's own. */
function timestamp(): string {
  const precise = performance.timeOrigin + performance.now();
  const now = Math.abs(precise - Date.now()) < 1000 ? precise : Date.now();
  const microseconds = String(Math.floor((now % 1) * 1000)).padStart(3, '0');
  return new Date(now).toISOString().replace('T', ' ').replace('Z', microseconds);
}
