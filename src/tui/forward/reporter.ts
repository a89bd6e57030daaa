import { MiB } from '../../core/base/bytes.js';
import { describeCause } from '../../core/base/errors.js';
import { printable } from '../../core/base/text.js';
import type { ForwardEvent, TunnelInfo } from '../../core/forward/events.js';
import type { Forwarder } from '../../core/forward/forwarder.js';
import { writeEvent } from '../json.js';
import type { Shown } from '../screen.js';
import type { Terminal } from '../terminal.js';
import { Dashboard } from './dashboard.js';
import { eventFields } from './json-events.js';
import { eventText, LEVELS, type Level } from './messages.js';

/** Beyond this, a reader that has stopped reading is told nothing more about single clients. */
const MOST_UNREAD_BYTES = MiB;

export interface ReporterOptions {
  /** "tsh forward", as messages begin. */
  title: string;
  terminal: Terminal;
  /** Which lines to print. */
  levels: Level[];
  /** Where JSON events go, if they are wanted. */
  json?: NodeJS.WriteStream;
  /** Takes the lines in place of the terminal. */
  log?(line: string): void;
}

/** Turns a forwarder's events into log lines, JSON events and the live view. */
export class ForwardReporter {
  private readonly tunnels = new Map<number, TunnelInfo>();
  private dashboard?: Dashboard;
  private shown?: Shown;

  constructor(private readonly options: ReporterOptions) {}

  readonly report = (event: ForwardEvent): void => {
    const { title, terminal, levels, json, log } = this.options;
    const { type } = event;
    if (event.type === 'listening') this.tunnels.set(event.tunnel, event);
    const hasRoom = (stream: NodeJS.WriteStream): boolean =>
      !('client' in event) || stream.writableLength < MOST_UNREAD_BYTES;
    if (json && hasRoom(json)) writeEvent(json, type, eventFields(event));
    if (this.dashboard) this.noteProblem(event, this.dashboard);
    if (!levels.includes(LEVELS[type])) return;
    const text = eventText(event, this.tunnels);
    const inView = this.shown && !levels.includes('detail') && terminal.live;
    if (log) log(text);
    else if (!inView && hasRoom(terminal.stderr)) terminal.print(`${title}: ${text}`);
  };

  /** Logs what ended it. The error's line on the terminal, and its event, are the caller's to write. */
  fail(error: unknown): void {
    this.options.log?.(printable(describeCause(error)));
  }

  async show(forwarder: Forwarder, quit: () => void): Promise<void> {
    const { title, terminal } = this.options;
    this.dashboard = new Dashboard(forwarder);
    const { forwardView } = await import('./view.js');
    this.shown = await terminal.show(forwardView({ title, dashboard: this.dashboard, quit }));
  }

  close(): void {
    this.shown?.close();
  }

  private noteProblem(event: ForwardEvent, dashboard: Dashboard): void {
    // Without the client's port and the delay, repeats read the same and can be counted.
    if (event.type === 'reconnecting') dashboard.note(printable(event.reason));
    else if (event.type === 'failure') dashboard.note(eventText({ ...event, peer: undefined }, this.tunnels));
    else if (event.type === 'refused') dashboard.note(eventText(event, this.tunnels));
  }
}
