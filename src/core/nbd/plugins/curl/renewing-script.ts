import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Readable } from 'node:stream';
import { abortable } from '../../../base/async.js';
import { KiB } from '../../../base/bytes.js';
import { describeCause } from '../../../base/errors.js';
import { killGroup } from '../../../base/process-group.js';
import { decodeTextFile, printable } from '../../../base/text.js';

const MOST_OUTPUT = 64 * KiB;

export interface ScriptSettings<T> {
  /** The parameter, for messages. */
  name: string;
  command: string;
  /** 0 keeps a result until the server refuses it. */
  renewSeconds: number;
  timeoutMs: number;
  url: string;
  env: NodeJS.ProcessEnv;
  stop: AbortSignal;
  parse(lines: string[]): T;
  /** Given only under `-D curl.scripts=1`. */
  show?(line: string): void;
}

/** A header or cookie script. Requests share one run of it, until the result is too old or the server refuses it. */
export class RenewingScript<T> {
  private iteration = 0;
  private latest?: { result: Promise<T>; expiresAt: number };

  constructor(private readonly settings: ScriptSettings<T>) {}

  current(): Promise<T> {
    if (this.latest && performance.now() < this.latest.expiresAt) return this.latest.result;
    const latest = { result: this.run(), expiresAt: Infinity };
    this.latest = latest;
    latest.result.then(
      () => {
        latest.expiresAt = performance.now() + (this.settings.renewSeconds || Infinity) * 1000;
      },
      () => this.discard(latest.result),
    );
    return latest.result;
  }

  /** Drops a result that `current` gave, unless a newer one has already taken its place. */
  discard(result: Promise<T> | undefined): void {
    if (this.latest?.result === result) this.latest = undefined;
  }

  private async run(): Promise<T> {
    const { name, parse, show } = this.settings;
    try {
      const lines = (await this.output()).split('\n').filter((line) => line.trim());
      for (const line of lines) show?.(`${name}: ${printable(line)}`);
      return parse(lines);
    } catch (cause) {
      throw new Error(`${name}: ${describeCause(cause)}`, { cause });
    }
  }

  private async output(): Promise<string> {
    const { command, url, env, timeoutMs, stop } = this.settings;
    stop.throwIfAborted();
    const child = spawn('/bin/sh', ['-c', command], {
      env: { ...env, url, iteration: String(this.iteration++) },
      stdio: ['ignore', 'pipe', 'pipe'],
      // In a group of its own, so that what it has started can be stopped with it.
      detached: true,
    });
    const failure = new AbortController();
    const fail = (why: string): void => failure.abort(new Error(why));
    const [output, complaint] = [collect(child.stdout, fail), collect(child.stderr, fail)];
    const timer = setTimeout(fail, timeoutMs, `did not finish within ${timeoutMs / 1000} s`);
    const [status, signal] = await abortable(abortable(once(child, 'close'), failure.signal), stop)
      .catch((error) => {
        killGroup(child.pid);
        throw error;
      })
      .finally(() => clearTimeout(timer));
    if (status === 0) return output();
    const [firstLine] = complaint().trim().split('\n');
    throw new Error(
      `${signal ? `ended by ${signal}` : `exit status ${status}`}${firstLine && `: ${printable(firstLine)}`}`,
    );
  }
}

function collect(stream: Readable, fail: (why: string) => void): () => string {
  const pieces: Buffer[] = [];
  let length = 0;
  stream.on('data', (piece: Buffer) => {
    length += piece.length;
    if (length > MOST_OUTPUT) fail(`printed more than ${MOST_OUTPUT / KiB} KiB`);
    else pieces.push(piece);
  });
  return () => decodeTextFile(Buffer.concat(pieces));
}
