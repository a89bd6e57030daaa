import { appendFileSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { describeCause, errorCode } from '../base/errors.js';
import { quoted } from '../base/text.js';

const VERSION = 1;
const HEADER = `${JSON.stringify({ format: 'tsh-sftp-history', version: VERSION })}\n`;
const KEPT_LINES = 1000;

/**
 * The lines typed in this and earlier runs. The file is a header and then a JSON string a line. Each is appended at
 * once, so shells that run side by side lose nothing of each other's.
 */
export class History {
  readonly lines: string[] = [];
  private saving = true;

  constructor(
    private readonly path: string,
    private readonly warn: (text: string) => void,
  ) {
    this.carefully(() => this.load());
  }

  /** As in many shells, a line that starts with a space is not kept. */
  add(line: string): void {
    if (!/^\S/.test(line) || line === this.lines.at(-1)) return;
    this.lines.push(line);
    this.carefully(() => appendFileSync(this.path, record(line), { mode: 0o600 }));
  }

  private load(): void {
    const text = readIfThere(this.path);
    const values = text.split('\n').map(parse);
    const { version = VERSION } = (values[0] ?? {}) as { version?: unknown };
    if (version !== VERSION) throw new Error('it is from another version of tsh');
    const lines = values.filter((value) => typeof value === 'string');
    this.lines.push(...lines.slice(-KEPT_LINES));
    if (text.startsWith(HEADER) && text.endsWith('\n') && lines.length <= 2 * KEPT_LINES) return;
    const draft = `${this.path}.${process.pid}`;
    mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
    writeFileSync(draft, HEADER + this.lines.map(record).join(''), { mode: 0o600 });
    renameSync(draft, this.path);
  }

  private carefully(action: () => void): void {
    try {
      if (this.saving) action();
    } catch (error) {
      this.saving = false;
      this.warn(`history is not kept in ${quoted(this.path)}: ${describeCause(error)}`);
    }
  }
}

function record(line: string): string {
  return `${JSON.stringify(line)}\n`;
}

function readIfThere(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return '';
    throw error;
  }
}

function parse(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    // A line that a crash cut short.
    return undefined;
  }
}
