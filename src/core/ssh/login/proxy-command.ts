import { spawn } from 'node:child_process';
import { Duplex } from 'node:stream';
import { StringDecoder } from 'node:string_decoder';
import { ignore, sleep } from '../../base/async.js';
import { describeCause } from '../../base/errors.js';
import { Tail } from '../../base/tail.js';
import { printable, printableLines } from '../../base/text.js';
import { expandCommand } from '../config/tokens.js';
import type { Attempt } from './attempt.js';
import type { Route } from './route.js';

/** A command's output ends a moment before its status is known. */
const WAIT_FOR_STATUS_MS = 1000;

/** Runs the ProxyCommand as ssh does: through the user's shell, with the connection on its stdin and stdout. */
export function startProxyCommand({ config, env, extra, report }: Attempt, template: string): Route {
  const command = expandCommand(template, config.tokens);
  report('debug', `running ProxyCommand ${printable(command)}`);
  // The command may itself ask for a password. For an extra connection it gets no terminal to ask on.
  const child = spawn(env.SHELL || '/bin/sh', ['-c', `exec ${command}`], {
    detached: extra,
    env: extra ? { ...env, SSH_ASKPASS_REQUIRE: 'never' } : env,
  });
  const said = new Tail(child.stderr);
  const decoder = new StringDecoder();
  child.stderr.on('data', (piece: Buffer) => report('instruction', printableLines(decoder.write(piece))));
  const ending = new Promise<string | undefined>((resolve) => {
    child.on('error', (error) => resolve(`ProxyCommand could not start: ${describeCause(error)}`));
    child.on('close', (status) => {
      const lastLine = said.lines.at(-1) ?? '';
      resolve(status ? `ProxyCommand ended with status ${status}${lastLine && `: ${lastLine}`}` : undefined);
    });
  });

  const { stdin, stdout, stderr } = child;
  const socket = new Duplex({
    read: () => stdout.resume(),
    writev: (pieces, done) => stdin.write(Buffer.concat(pieces.map(({ chunk }) => chunk)), () => done()),
    final: (done) => stdin.end(() => done()),
    destroy(error, done) {
      for (const pipe of [stdin, stdout]) pipe.destroy();
      child.kill('SIGHUP');
      (stderr as Duplex & { unref(): void }).unref();
      child.unref();
      done(error);
    },
  });
  stdin.on('error', ignore);
  stdout.on('error', ignore).on('close', () => socket.push(null));
  stdout.on('data', (piece) => socket.push(piece) || stdout.pause());
  return { socket, explainEnd: () => Promise.race([ending, sleep(WAIT_FOR_STATUS_MS).then(ignore)]) };
}
