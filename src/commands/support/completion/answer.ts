import { spawn } from 'node:child_process';
import { text as readAll } from 'node:stream/consumers';
import { abortable, ignore, sleep, timerMs } from '../../../core/base/async.js';
import { UsageError } from '../../../core/base/errors.js';
import { killGroup } from '../../../core/base/process-group.js';
import type { Surroundings } from '../command.js';
import { complete } from './complete.js';
import { isShell, parseLine } from './line.js';
import { remotePaths } from './paths.js';
import { formatReplies } from './replies.js';

const DEFAULT_SECONDS = 3;
/** Set for the process that may log in. */
const APART = 'TSH_COMPLETION_APART';

/**
 * `tsh __complete SHELL LINE [EXTRA...]`, which the scripts call. People keep copies of those, so these arguments
 * and the replies' formats must stay as they are.
 */
export async function answer(argv: string[], surroundings: Surroundings): Promise<number> {
  const { env, stdout, interrupts } = surroundings;
  const [, shell = '', text, ...extras] = argv;
  if (!isShell(shell) || text === undefined) throw new UsageError('__complete is for the scripts of tsh completions');
  const line = parseLine(text, shell, env);
  let needsServer = false;
  const found = await complete(line, surroundings, async (typed, host) => {
    if (env[APART]) return remotePaths(typed, await host(), interrupts.signal);
    needsServer = true;
    return [];
  }).catch(ignore);
  const fromServer = needsServer ? await askApart(argv, surroundings) : undefined;
  stdout.write(fromServer ?? formatReplies(shell, found ?? [], line, extras));
  return 0;
}

/**
 * Asks again in a session that has no terminal. BatchMode quiets only tsh, whereas a ProxyCommand or a Match exec
 * may open /dev/tty; and a process can be ended on time, whatever it is stuck in.
 */
async function askApart(argv: string[], { env, interrupts }: Surroundings): Promise<string | undefined> {
  const setting = env.TSH_COMPLETION_TIMEOUT ?? '';
  const seconds = /^\d*\.?\d+$/.test(setting) ? Number(setting) : DEFAULT_SECONDS;
  if (seconds === 0) return undefined;
  const child = spawn(process.execPath, ['--', process.argv[1] ?? '', ...argv], {
    detached: true,
    stdio: ['ignore', 'pipe', 'ignore'],
    env: { ...env, [APART]: '1', SSH_ASKPASS_REQUIRE: 'never', SSH_ASKPASS: 'false' },
  }).on('error', ignore);
  const inTime = Promise.race([readAll(child.stdout), sleep(timerMs(seconds)).then(ignore)]);
  return abortable(inTime, interrupts.signal).finally(() => killGroup(child.pid, 'SIGTERM'));
}
