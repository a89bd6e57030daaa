import { type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { StringDecoder } from 'node:string_decoder';
import { setImmediate } from 'node:timers/promises';
import { ignore } from '../../core/base/async.js';
import { KiB } from '../../core/base/bytes.js';
import { InterruptedError } from '../../core/base/errors.js';
import { printable } from '../../core/base/text.js';
import type { PoolEvent } from '../../core/files/pool.js';
import type { Frontend, Listing } from '../../core/shell/frontend.js';
import type { Job } from '../../core/shell/jobs.js';
import { writerOf } from '../../core/transfer/streams.js';
import type { Transfer, TransferSummary } from '../../core/transfer/transfer.js';
import { failureLines } from '../messages.js';
import { chooseColours } from '../parts/theme.js';
import type { Terminal } from '../terminal.js';
import { type LiveView, showWhenDue } from '../transfer/live.js';
import { eventLine, summaryLine } from '../transfer/messages.js';
import { plainListing } from './listing.js';

const SCREENFUL = 16 * KiB;

export interface Streams {
  /** "tsh sftp", as messages begin. */
  title: string;
  terminal: Terminal;
  stdout: NodeJS.WriteStream;
  env: NodeJS.ProcessEnv;
  /** Name each file when it is done. */
  verbose: boolean;
  /** Whether a transfer may be shown in the live view. */
  liveView: boolean;
  /** Standard input holds the commands, so programs that the shell runs do not get it. */
  commandsOnStdin: boolean;
}

/** The shell with nobody to ask: sftp's own formats on standard output, and messages on standard error. */
export class PlainFrontend implements Frontend {
  readonly interactive: boolean = false;
  private view?: LiveView;
  private readonly decoder = new StringDecoder();
  private shown: Promise<void> = Promise.resolve();

  constructor(protected readonly streams: Streams) {
    chooseColours(streams.terminal.stderr, streams.env);
  }

  get columns(): number | undefined {
    return this.streams.stdout.columns;
  }

  print(text: string): void {
    this.streams.terminal.around(() => this.streams.stdout.write(`${text}\n`));
  }

  list(listing: Listing): void {
    if (listing.entries.length > 0) this.print(this.layOut(listing, this.columns || 80).join('\n'));
  }

  write(pieces: readonly Buffer[], signal: AbortSignal): Promise<void> {
    const { stdout } = this.streams;
    if (!stdout.isTTY) return writerOf(stdout, 'standard output').write(0, pieces);
    const showing = this.shown.then(() => this.showByScreenful(Buffer.concat(pieces), signal));
    this.shown = showing.catch(ignore);
    return showing;
  }

  /** A write to a terminal blocks, and Ctrl-C is heard only between two. */
  private async showByScreenful(bytes: Buffer, signal: AbortSignal): Promise<void> {
    for (let at = 0; at < bytes.length; at += SCREENFUL) {
      signal.throwIfAborted();
      this.streams.stdout.write(printableText(this.decoder.write(bytes.subarray(at, at + SCREENFUL))));
      await setImmediate();
    }
  }

  warn(text: string): void {
    this.streams.terminal.print(`${this.streams.title}: ${printable(text)}`);
  }

  report(error: Error): void {
    this.reportAll([error]);
  }

  /** The live view shows a lost connection by itself. */
  connectionChanged(event: PoolEvent): void {
    const line = eventLine(event, { verbose: this.streams.verbose, live: this.view?.visible ?? false });
    if (line) this.warn(line);
  }

  async follow(transfer: Transfer, withProgress: boolean): Promise<TransferSummary> {
    const { terminal, verbose } = this.streams;
    const stopWatching = withProgress ? this.watch(transfer) : undefined;
    const failures: Error[] = [];
    transfer.subscribe((event) => {
      if (event.type === 'failure') failures.push(event.error);
      else if (event.type === 'warning' || (event.type === 'file' && verbose))
        this.warn(eventLine(event, { verbose, live: false }));
    });
    const summary = await transfer.done.finally(() => {
      stopWatching?.();
      this.reportAll(failures);
    });
    const line = withProgress && this.summarise(summary);
    if (line) terminal.print(line);
    return summary;
  }

  watch(transfer: Transfer): () => void {
    const { title, terminal, liveView } = this.streams;
    const view = liveView ? showWhenDue(transfer, { title, terminal, withoutKeys: this.keysAreTaken }) : undefined;
    this.view = view;
    return () => view?.close();
  }

  jobEnded({ number, text, outcome }: Job): void {
    if (outcome instanceof InterruptedError) this.warn(`[${number}] ${text}: cancelled`);
    else this.reportAll(outcome instanceof Error ? [outcome] : (outcome?.failures.map(({ error }) => error) ?? []));
  }

  async confirm(_question: string): Promise<boolean> {
    return false;
  }

  async runLocally(script: string): Promise<number | undefined> {
    const { env, commandsOnStdin } = this.streams;
    const stdio: StdioOptions = [commandsOnStdin ? 'ignore' : 'inherit', 'inherit', 'inherit'];
    const [status] = await once(spawn('/bin/sh', ['-c', script], { stdio, env }), 'exit');
    return status ?? undefined;
  }

  protected layOut(listing: Listing, width: number): string[] {
    return plainListing(listing, width);
  }

  /** Whether what comes from the keyboard is more commands, and no tuning keys. */
  protected get keysAreTaken(): boolean {
    return this.streams.commandsOnStdin;
  }

  protected summarise(summary: TransferSummary): string {
    return summaryLine(summary, { files: 0, bytes: 0 }, this.streams.terminal.live);
  }

  protected reportAll(errors: Error[]): void {
    if (errors.length > 0) this.streams.terminal.print(failureLines(this.streams.title, errors).join('\n'));
  }
}

/** Lines and tabs stay, and every other control shows as an escape. */
export function printableText(text: string): string {
  return text.replace(/\r\n/g, '\n').replace(/[^\n\t]+/g, printable);
}
