import { MiB } from '../core/base/bytes.js';
import { formatBytes, formatCount, formatDuration } from '../core/base/units.js';
import { DEMO_LINK } from '../core/demo/layout.js';
import type { TransferSummary } from '../core/transfer/transfer.js';
import { writeEvent } from './json.js';
import { chooseColours, theme } from './parts/theme.js';
import type { ReportOptions } from './transfer/report.js';

/** OpenSSH's channel window, and also scp's 64 requests of 32 KiB. */
const SCP_IN_FLIGHT = 2 * MiB;
const NOTICEABLE_TO_HASH = 100 * MiB;

/** What `tsh demo` says around its copy. */
export class DemoReport {
  constructor(private readonly options: ReportOptions) {
    chooseColours(options.terminal.stderr, options.terminal.env);
  }

  starting(): void {
    const { bitsPerSecond, rttMs } = DEMO_LINK;
    const link = `${bitsPerSecond / 1e9} Gbit/s, ${formatDuration(rttMs)} round trip`;
    this.say(`A private SSH server behind a simulated link: ${theme.strong(link)}.\n`);
  }

  verifying({ bytesSent }: TransferSummary): void {
    if (bytesSent > NOTICEABLE_TO_HASH) this.say(theme.faint('  Comparing checksums…'));
  }

  verified({ filesCopied, bytesSent, elapsedMs }: TransferSummary): void {
    const { mode, stdout, terminal } = this.options;
    if (mode === 'json') writeEvent(stdout, 'verified', { filesVerified: filesCopied });
    if (filesCopied === 0) return;
    this.say(`${terminal.live ? theme.good('✓ ') : ''}SHA-256 checksums match for ${formatCount(filesCopied, 'file')}`);
    const scpMs = (bytesSent / SCP_IN_FLIGHT) * DEMO_LINK.rttMs;
    if (scpMs > elapsedMs) {
      const least = theme.strong(formatDuration(scpMs));
      this.say(`\nscp keeps ${formatBytes(SCP_IN_FLIGHT)} in flight, so on this link it would need ${least} or more.`);
    }
    this.say(`Try it on a server of your own: ${theme.accent('tsh cp -r FOLDER HOST:')}`);
  }

  private say(text: string): void {
    if (this.options.mode === 'auto') this.options.terminal.print(text);
  }
}
