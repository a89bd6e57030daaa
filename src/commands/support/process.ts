import { abortable, ignore, sleep } from '../../core/base/async.js';
import { dropDeadTerminal } from '../../core/base/dead-terminal.js';
import { errorCode, type InterruptedError } from '../../core/base/errors.js';
import { Terminal } from '../../tui/terminal.js';
import { Interrupts } from './interrupts.js';
import { programName } from './program-name.js';
import { rawArguments } from './raw-arguments.js';
import { reportFailure, runCommand } from './run.js';

/** How long an interrupted command waits for output and files to drain. */
const PATIENCE_MS = 500;

/** The only place that ties a command to this process: its arguments, streams, signals and exit. */
export async function runProcess(): Promise<void> {
  // The kernel passes all that follows the program on a #! line as one argument.
  const argv = rawArguments().flatMap((word, i) => (i === 0 && /^nbd\s/.test(word) ? word.trim().split(/\s+/) : word));
  const program = programName(process.argv[1]);
  const terminal = new Terminal(process.stderr, process.env);
  const interrupts = new Interrupts();
  for (const name of ['SIGINT', 'SIGTERM'] as const) process.on(name, () => interrupts.raise(name));
  // Set by bin/tsh.
  process.on('SIGHUP', process.env.TSH_NOHUP ? ignore : () => interrupts.raise('SIGHUP'));
  const parent = Number(process.env.TSH_PARENT) || process.ppid;
  delete process.env.TSH_NOHUP;
  delete process.env.TSH_PARENT;
  let failureStatus: number | undefined;
  const die = (error: Error, title: string, withStack: boolean): never => {
    const status = reportFailure(error, title, terminal, withStack);
    process.exit(failureStatus ?? status);
  };
  // A reader that has gone (`| head`) is a reason to stop, not to complain.
  process.stdout.on('error', (error) => {
    if (errorCode(error) === 'EPIPE') interrupts.stop('SIGPIPE');
    else die(error, `${program}: write to standard output`, false);
  });
  process.stderr.on('error', () => {});
  process.on('exit', dropDeadTerminal);
  process.on('uncaughtException', (error) => die(error, program, argv.includes('-v')));

  const surroundings = {
    program,
    // Opening stdin has side effects on a descriptor shared with other processes, so only those who use it do.
    openStdin: () => process.stdin,
    stdout: process.stdout,
    stderr: process.stderr,
    env: process.env,
    terminal,
    interrupts,
    parent,
  };
  const status = await runCommand(argv, surroundings, (own) => {
    failureStatus = own;
  });
  const unflushed = [process.stdout, process.stderr].filter((stream) => stream.writableLength > 0);
  const flushing = Promise.all(unflushed.map((stream) => new Promise((flushed) => stream.write('', flushed))));
  await abortable(flushing, interrupts.signal).catch(() => Promise.race([flushing, sleep(PATIENCE_MS)]));
  if (interrupts.signal.aborted) await escapeStuckThreads(interrupts.signal.reason);
  process.exit(status);
}

/** Node's exit waits for its file threads, and one may be stuck for ever on a pipe or a dead mount. A signal does not wait. */
async function escapeStuckThreads({ signal }: InterruptedError): Promise<void> {
  const stuck = (): boolean => process.getActiveResourcesInfo().some((resource) => resource.startsWith('FSReq'));
  for (let waited = 0; stuck() && waited < PATIENCE_MS; waited += 10) await sleep(10);
  if (stuck()) process.on('exit', () => process.removeAllListeners(signal).kill(process.pid, signal));
}
