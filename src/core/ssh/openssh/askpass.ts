import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { ignore } from '../../base/async.js';
import { KiB, toBytes } from '../../base/bytes.js';
import { printableLines, shellQuote } from '../../base/text.js';
import type { Prompt } from '../prompter.js';

const LONGEST_PROMPT = 64 * KiB;

// Sends "ASKER\nMODE\nPROMPT\0", and prints the answer. No answer is a refusal.
const CLIENT = `const [path, prompt] = process.argv.slice(1);
const socket = require('net').connect(path);
socket.write(process.ppid + '\\n' + (process.env.SSH_ASKPASS_PROMPT ?? '') + '\\n' + prompt + '\\0');
socket.pipe(process.stdout);
socket.on('error', () => {}).on('close', () => { process.exitCode = socket.bytesRead > 0 ? 0 : 1; });`;

/** Answers a prompt of the ssh whose process id is `asker`. `signal` aborts when ssh has stopped waiting. */
export type Answerer = (
  prompt: Omit<Prompt, 'host'>,
  asker: number,
  signal: AbortSignal,
) => Promise<string | undefined>;

/** An SSH_ASKPASS program in the private `folder`, which brings ssh's questions to `answer`. */
export async function serveAskpass(folder: string, answer: Answerer): Promise<{ program: string; server: Server }> {
  const [program, path] = [join(folder, 'askpass'), join(folder, 'ask')];
  const words = [process.execPath, '-e', CLIENT, '--', path].map(shellQuote);
  writeFileSync(program, `#!/bin/sh\nexec ${words.join(' ')} "$1"\n`, { mode: 0o700 });
  const server = createServer((socket) => serveQuestion(socket, answer)).unref();
  await once(server.listen(path), 'listening');
  return { program, server };
}

function serveQuestion(socket: Socket, answer: Answerer): void {
  const gone = new AbortController();
  let request = '';
  socket.setEncoding('utf8').on('error', ignore);
  socket.on('close', () => gone.abort());
  socket.on('data', async (piece: string) => {
    request += piece;
    if (request.length > LONGEST_PROMPT) socket.destroy();
    if (socket.destroyed || !request.endsWith('\0')) return;
    const [asker, mode, ...lines] = printableLines(request).split('\n');
    const reply = await answer(classify(lines.join('\n'), mode), Number(asker), gone.signal).catch(ignore);
    // A notice stays up until ssh ends the program.
    if (mode !== 'none') socket.end(reply === undefined ? '' : toBytes(`${reply}\n`));
  });
}

/** ssh tells what it wants only by its wording. A server's own prompts begin "(user@host)", so they match nothing. */
function classify(text: string, mode: string | undefined): Omit<Prompt, 'host'> {
  if (mode === 'none') return { kind: 'pin', instruction: text, questions: [] };
  const lastLine = text.lastIndexOf('\n') + 1;
  if (mode === 'confirm') return { kind: 'confirmation', questions: [{ text: `${text} (yes/no) `, echo: true }] };
  if (/^(?!\().*(\(yes\/no.*|^Please type 'yes'.*)/s.test(text)) {
    const instruction = text.slice(0, lastLine).trimEnd() || undefined;
    return { kind: 'unknown-host', instruction, questions: [{ text: text.slice(lastLine), echo: true }] };
  }
  const questions = [{ text, echo: false }];
  if (text.startsWith('Enter passphrase for ')) return { kind: 'passphrase', questions };
  if (text.startsWith('Enter PIN for ')) return { kind: 'pin', questions };
  return { kind: /^[^(].*'s password: $/.test(text) ? 'password' : 'keyboard-interactive', questions };
}
