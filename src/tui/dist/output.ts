import { stripVTControlCharacters } from 'node:util';
import { fromBytes } from '../../core/base/bytes.js';
import { printableLines } from '../../core/base/text.js';
import { writeEvent } from '../json.js';
import { failureLines } from '../messages.js';
import { chooseColours, theme } from '../parts/theme.js';
import type { Shown } from '../screen.js';
import type { Terminal } from '../terminal.js';
import type { Progress } from './progress.js';

const VIEW_AFTER_MS = 500;
const JSON_PROGRESS_EVERY_MS = 1000;

export interface OutputOptions {
  /** `auto` is the live view on a terminal, and plain lines elsewhere. */
  mode: 'auto' | 'quiet' | 'json';
  /** "tsh dist map", as messages begin. */
  title: string;
  terminal: Terminal;
  stdout: NodeJS.WriteStream;
  /** Draw no view, because a person is typing the input. */
  withoutView?: boolean;
}

/** A job's text as a terminal may be given it. */
const harmless = (text: string): string => printableLines(stripVTControlCharacters(text));

/** Where the dist commands' results, messages and progress go. */
export class Output {
  readonly json: boolean;

  constructor(private readonly options: OutputOptions) {
    this.json = options.mode === 'json';
    chooseColours(options.terminal.stderr, options.terminal.env);
  }

  /** Exact bytes for a pipe or a file, and harmless lines for a terminal. Resolves with whether they were written. */
  data(pieces: Buffer[]): Promise<boolean> {
    const { stdout, terminal } = this.options;
    return new Promise((resolve) => {
      const write = (content: Buffer | string): void => void stdout.write(content, (error) => resolve(!error));
      const asLines = (piece: Buffer): string => harmless(fromBytes(piece)).replace(/(?<=[^\n])$/, '\n');
      if (stdout.isTTY) terminal.around(() => write(pieces.map(asLines).join('')));
      else write(Buffer.concat(pieces));
    });
  }

  event(name: string, fields: object): void {
    writeEvent(this.options.stdout, name, fields);
  }

  /** What jobs wrote to stderr or printed. */
  remoteText(label: string, lines: string[]): void {
    this.options.terminal.print(lines.map((line) => `${theme.faint(label)} ${harmless(line)}`).join('\n'));
  }

  /** `text` must be printable. */
  notice(text: string): void {
    if (this.options.mode === 'auto') this.options.terminal.print(`${this.options.title}: ${text}`);
  }

  failures(errors: Error[]): void {
    const { title, terminal } = this.options;
    const lines = errors.flatMap((error) => failureLines(title, [error]));
    if (lines.length > 0) terminal.print(lines.join('\n'));
  }

  summary(good: boolean, text: string): void {
    const { mode, terminal } = this.options;
    if (mode === 'auto') terminal.print((terminal.live ? (good ? theme.good('✓ ') : theme.bad('✗ ')) : '') + text);
  }

  /** Shows progress while `work` runs. */
  async showing<T>(subject: string, progress: Progress, work: () => Promise<T>): Promise<T> {
    const stop = this.json ? this.writeProgress(progress) : this.showViewWhenDue(subject, progress);
    try {
      return await work();
    } finally {
      stop();
    }
  }

  private writeProgress(progress: Progress): () => void {
    const timer = setInterval(() => {
      const { elapsedMs, total, totalKnown, finished, failed, rate, msLeft, nodes } = progress.sample();
      const times = { jobsPerSecond: Number(rate.toPrecision(3)), remainingMs: msLeft && Math.round(msLeft) };
      const perNode = nodes.map(({ name, state, running, finished, load }) => ({
        node: name,
        state,
        jobsRunning: running,
        jobsDone: finished,
        load,
      }));
      const counts = { jobsTotal: total, totalKnown, jobsDone: finished, jobsFailed: failed };
      this.event('progress', { elapsedMs: Math.round(elapsedMs), ...counts, ...times, nodes: perNode });
    }, JSON_PROGRESS_EVERY_MS);
    return () => clearInterval(timer);
  }

  /** Short work never pays for loading Ink. */
  private showViewWhenDue(subject: string, progress: Progress): () => void {
    const { mode, title, terminal, withoutView } = this.options;
    if (mode !== 'auto' || withoutView || !terminal.stderr.isTTY) return () => {};
    let shown: Shown | undefined;
    let stopped = false;
    const timer = setInterval(async () => {
      if (!terminal.live) return;
      clearInterval(timer);
      const { distView } = await import('./view.js');
      if (!stopped) shown = await terminal.show(distView({ title, subject, progress }), { withoutKeys: true });
      if (stopped) shown?.close();
    }, VIEW_AFTER_MS);
    return () => {
      stopped = true;
      clearInterval(timer);
      shown?.close();
    };
  }
}
