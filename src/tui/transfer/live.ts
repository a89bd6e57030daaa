import type { Transfer } from '../../core/transfer/transfer.js';
import type { Shown } from '../screen.js';
import type { Terminal } from '../terminal.js';
import { Progress } from './progress.js';

const CHECK_EVERY_MS = 250;

export interface LiveOptions {
  title: string;
  terminal: Terminal;
  withoutKeys?: boolean;
}

export interface LiveView {
  readonly visible: boolean;
  close(): void;
}

/**
 * Shows the live view once the copy has run for a moment in the foreground, so a short one never pays for loading
 * Ink. It also waits for the login, during which a ProxyCommand may be asking its own questions on the terminal.
 */
export function showWhenDue(transfer: Transfer, { title, terminal, withoutKeys }: LiveOptions): LiveView | undefined {
  if (!terminal.stderr.isTTY) return undefined;
  const progress = new Progress(transfer);
  let shown: Shown | undefined;
  let closed = false;
  let wasCopying = false;

  const timer = setInterval(async () => {
    const copying = progress.sample().status.phase !== 'connecting';
    const due = copying && wasCopying && terminal.live;
    wasCopying = copying;
    if (!due) return;
    clearInterval(timer);
    const { transferView } = await import('./view.js');
    if (!closed) shown = await terminal.show(transferView(title, transfer, progress), { withoutKeys });
    if (closed) shown?.close();
  }, CHECK_EVERY_MS);

  return {
    get visible() {
      return shown !== undefined && !closed && terminal.live;
    },
    close() {
      closed = true;
      clearInterval(timer);
      shown?.close();
    },
  };
}
