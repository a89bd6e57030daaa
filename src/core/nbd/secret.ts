import { closeSync, openSync, readSync } from 'node:fs';
import { sleep } from '../base/async.js';
import { KiB, nativePath } from '../base/bytes.js';
import { describeCause, errorCode, UsageError } from '../base/errors.js';
import { decodeTextFile, quoted } from '../base/text.js';
import { isInherited } from './descriptors.js';
import type { ServerContext } from './plugin.js';

const LONGEST_SECRET = 64 * KiB;

/** nbdkit's four forms: the text itself, `-` to ask, `+FILE`, and `-FD`. A file or descriptor gives its first line. */
export async function readSecret(text: string, key: string, server: ServerContext): Promise<string> {
  if (text === '-') return ask(key, server);
  if (!/^[+-]/.test(text)) return text;
  const path = text.startsWith('+') ? text.slice(1) : undefined;
  if (path === undefined && (!/^-\d{1,9}$/.test(text) || Number(text) > -3)) {
    throw new UsageError(`${key}=-FD takes a descriptor of 3 or more`, {
      hint: `Put a secret that begins with - or + in a file, and give ${key}=+FILE.`,
    });
  }
  try {
    if (path === undefined && !isInherited(-Number(text))) throw new Error('it was not passed to tsh');
    const fd = path === undefined ? -Number(text) : openSync(nativePath(path), 'r');
    const line = await firstLine(fd, server.signal);
    closeSync(fd);
    return line;
  } catch (cause) {
    server.signal.throwIfAborted();
    const source = path === undefined ? `descriptor ${text.slice(1)}` : quoted(path);
    throw new UsageError(`${key}=: read ${source}: ${describeCause(cause)}`, { cause });
  }
}

async function ask(key: string, { login, signal }: ServerContext): Promise<string> {
  const questions = [{ text: `${key}: `, echo: false }];
  const [answer] = (await login.prompter?.ask({ kind: 'password', host: '', questions }, signal)) ?? [];
  if (answer !== undefined) return answer;
  throw new UsageError(`${key}=-: there is no terminal to ask on, or no answer came`, {
    hint: `Use ${key}=+FILE or ${key}=-FD.`,
  });
}

async function firstLine(fd: number, signal: AbortSignal): Promise<string> {
  const bytes = Buffer.alloc(LONGEST_SECRET);
  let length = 0;
  while (!bytes.includes('\n')) {
    if (length === bytes.length) throw new Error('its first line is longer than 64 KiB');
    try {
      const count = readSync(fd, bytes, length, bytes.length - length, null);
      if (count === 0) break;
      length += count;
    } catch (error) {
      if (errorCode(error) !== 'EAGAIN') throw error;
      await sleep(10, signal);
    }
  }
  return decodeTextFile(bytes.subarray(0, length)).replace(/\n.*/s, '');
}
