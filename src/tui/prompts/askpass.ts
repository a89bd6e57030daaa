import { execFile } from 'node:child_process';
import { fromBytes, KiB } from '../../core/base/bytes.js';
import { describeCause, errorCode } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';
import type { Prompt } from '../../core/ssh/prompter.js';
import type { Terminal } from '../terminal.js';

const USUAL_PROGRAM = '/usr/bin/ssh-askpass';
const LONGEST_ANSWER = 64 * KiB;

/** Runs SSH_ASKPASS once a question. The first one comes with the name and the instruction. */
export async function askThroughProgram(
  terminal: Terminal,
  { kind, name, instruction, questions }: Prompt,
  signal?: AbortSignal,
): Promise<string[] | undefined> {
  const heading = [name, instruction].flatMap((text) => (text ? text.replace(/\n$/, '') : []));
  if (questions.length === 0 && heading.length > 0) terminal.print(heading.join('\n'));
  const confirming = kind === 'confirmation';
  const answers: string[] = [];
  for (const { text } of questions) {
    const answer = await runProgram(terminal, [...heading.splice(0), text].join('\n'), confirming, signal);
    if (answer === undefined) return undefined;
    answers.push(confirming ? answer || 'yes' : answer);
  }
  return answers;
}

/** The first line that it prints, or undefined if it fails, which is how a person cancels. */
function runProgram(
  terminal: Terminal,
  question: string,
  confirming: boolean,
  signal?: AbortSignal,
): Promise<string | undefined> {
  const program = terminal.env.SSH_ASKPASS || USUAL_PROGRAM;
  const env = { ...terminal.env, SSH_ASKPASS_PROMPT: confirming ? 'confirm' : undefined };
  // The words may be a server's, and must not pass for one of the program's options.
  const argument = question.replace(/^-/, ' -');
  return new Promise((resolve) => {
    execFile(program, [argument], { env, signal, encoding: 'buffer', maxBuffer: LONGEST_ANSWER }, (error, output) => {
      if (errorCode(error) && terminal.env.SSH_ASKPASS && !signal?.aborted) {
        terminal.print(`tsh: run SSH_ASKPASS ${quoted(program)}: ${describeCause(error)}`);
      }
      resolve(error ? undefined : fromBytes(output).replace(/[\r\n].*/s, ''));
    }).stdin?.end();
  });
}
