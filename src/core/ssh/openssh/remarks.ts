import type { Readable } from 'node:stream';
import { printableLines } from '../../base/text.js';
import type { LoginEvent } from '../host.js';

/** Long enough to see whether ssh is about to exit, in which case its words are the error's. */
const HOLD_MS = 250;
const MOST_LINES = 100;
const LONGEST_LINE = 4096;
/** What LogLevel VERBOSE and above add. */
const CHATTER =
  /^(debug\d: |OpenSSH_|Authenticated (to|using) |Transferred: |Bytes per second: |Killed by signal |Allocated port |Error: remote port forwarding failed|mux_confirm_remote_forward)/;

/** What a master ssh writes to its stderr: banners, warnings, and at last why it ended. */
export class Remarks {
  /** Where the login went, if not through a proxy. */
  address?: string;
  loggedIn = false;
  private held: string[] = [];
  private last?: string;
  private timer?: NodeJS.Timeout;

  constructor(
    stderr: Readable,
    private readonly report: (type: LoginEvent['type'], text: string) => void,
  ) {
    let partial = '';
    stderr.setEncoding('utf8').on('data', (piece: string) => {
      const lines = printableLines(partial + piece).split('\n');
      partial = (lines.pop() as string).slice(0, LONGEST_LINE);
      for (const line of lines) this.take(line);
    });
  }

  /** Reports what has been held back. */
  flush(): void {
    const lines = this.takeHeld();
    if (lines.length > 0) this.report(this.loggedIn ? 'warning' : 'banner', lines.join('\n'));
  }

  lastWords(): string[] {
    const lines = this.takeHeld().filter(Boolean);
    return lines.length > 0 || this.loggedIn || !this.last ? lines : [this.last];
  }

  private takeHeld(): string[] {
    clearTimeout(this.timer);
    this.timer = undefined;
    return this.held.splice(0);
  }

  private take(line: string): void {
    this.address = /^Authenticated to \S+ \(\[(.*)\]:\d+\)/.exec(line)?.[1] ?? this.address;
    if (CHATTER.test(line)) {
      this.report('debug', line);
      return;
    }
    this.last = line || this.last;
    if (this.held.push(line) >= MOST_LINES) this.flush();
    // The immediate lets an exit that is already waiting be seen first.
    else this.timer ??= setTimeout(() => setImmediate(() => this.flush()), HOLD_MS).unref();
  }
}
