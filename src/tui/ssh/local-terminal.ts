import { spawnSync } from 'node:child_process';
import type { SessionOptions, TerminalSize } from '../../core/ssh/connection.js';
import { parseTerminalModes } from './terminal-modes.js';

export interface StandardStreams {
  openStdin(): NodeJS.ReadStream;
  stdout: NodeJS.WriteStream;
  stderr: NodeJS.WriteStream;
  env: NodeJS.ProcessEnv;
}

/** The terminal on standard input, which a remote one stands in for. If there is none, this changes nothing. */
export class LocalTerminal {
  private raw = false;

  constructor(private readonly streams: StandardStreams) {}

  /** A remote terminal like this one. */
  describe(): SessionOptions['pty'] {
    return { ...this.size(), term: this.streams.env.TERM ?? '', modes: parseTerminalModes(this.stty('-a')) };
  }

  /** Zero means unknown (RFC 4254, section 6.2). */
  size(): TerminalSize {
    const screen = [this.streams.stdout, this.streams.stderr].find((stream) => stream.isTTY);
    const [rows = 0, columns = 0] = screen ? [screen.rows, screen.columns] : this.stty('size').split(' ').map(Number);
    return { rows, columns };
  }

  /** Node puts the terminal back as it was when the process exits, however that happens short of SIGKILL. */
  setRaw(raw: boolean): void {
    const stdin = this.streams.openStdin();
    if (!stdin.isTTY || stdin.destroyed || raw === this.raw) return;
    this.raw = raw;
    stdin.setRawMode(raw);
    // Node's raw mode still turns a line feed into CR LF, which sends a full-screen program's cursor astray.
    if (raw) this.stty('-opost');
  }

  /** Writes lines, which must already be printable, to standard error. */
  print(text: string): void {
    this.streams.stderr.write(`${text}\n`.replaceAll('\n', this.raw ? '\r\n' : '\n'));
  }

  private stty(argument: string): string {
    if (!this.streams.openStdin().isTTY) return '';
    const env = { ...this.streams.env, LC_ALL: 'C' };
    return (
      spawnSync('stty', [argument], { stdio: ['inherit', 'pipe', 'ignore'], env, encoding: 'latin1' }).stdout ?? ''
    );
  }
}
