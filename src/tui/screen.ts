import { openSync } from 'node:fs';
import { WriteStream } from 'node:tty';
import type { ReactElement } from 'react';
import { ignore } from '../core/base/async.js';
import { inForeground } from './foreground.js';
import { Mount } from './mount.js';
import { chooseColours } from './parts/theme.js';

const FOREGROUND_POLL_MS = 200;

export interface ShowOptions {
  /** Draw on the controlling terminal even when stderr goes elsewhere, as a prompt must. Fails if there is none. */
  onControllingTerminal?: boolean;
  /** Leave the keyboard alone, because something else reads it. */
  withoutKeys?: boolean;
}

export interface Shown {
  /** Erases the view and gives the keyboard back. */
  close(): void;
}

interface Layer extends ShowOptions {
  view: ReactElement;
  output: WriteStream;
}

/**
 * A stack of Ink views, of which the top one is drawn. A view is unmounted while it is covered or the job is in the
 * background, so it keeps its state outside React. useInput always works; without a keyboard it hears nothing.
 */
export class Screen {
  private readonly layers: Layer[] = [];
  private mount?: Mount;
  private comeBack?: NodeJS.Timeout;
  private controllingTerminal?: WriteStream;

  constructor(
    private readonly stderr: WriteStream,
    private readonly env: NodeJS.ProcessEnv,
  ) {
    process.on('exit', () => this.hide());
  }

  show(view: ReactElement, options: ShowOptions): Shown {
    const output = options.onControllingTerminal && !this.stderr.isTTY ? this.openControllingTerminal() : this.stderr;
    const layer = { view, output, ...options };
    // A question that waits for its answer is covered only by another.
    const question = layer.onControllingTerminal ? -1 : this.layers.findIndex((other) => other.onControllingTerminal);
    this.layers.splice(question < 0 ? this.layers.length : question, 0, layer);
    if (question < 0) this.redraw();
    return {
      close: () => {
        const index = this.layers.indexOf(layer);
        if (index < 0) return;
        this.layers.splice(index, 1);
        if (index === this.layers.length) this.redraw();
      },
    };
  }

  around(write: () => void): void {
    if (this.mount) this.mount.around(write);
    else write();
  }

  private openControllingTerminal(): WriteStream {
    this.controllingTerminal ??= new WriteStream(openSync('/dev/tty', 'w')).on('error', ignore);
    return this.controllingTerminal;
  }

  private redraw(): void {
    this.hide();
    const layer = this.layers.at(-1);
    if (!layer) return;
    if (!inForeground()) {
      // A question stops a background job, as reading the terminal would. Any other view just waits.
      if (layer.onControllingTerminal) process.kill(0, 'SIGTTIN');
      this.redrawSoon();
      return;
    }
    chooseColours(layer.output, this.env);
    process.on('SIGTSTP', this.suspended);
    this.mount = new Mount(layer.view, {
      output: layer.output,
      withKeys: !layer.withoutKeys,
      // To the whole job, as the terminal would, and only after tidying up: the shell may take over at once.
      onSignalKey: (signal) => this.stepAside(0, signal),
    });
  }

  private hide(): void {
    clearTimeout(this.comeBack);
    const { mount } = this;
    this.mount = undefined;
    // Once the shell has the terminal back, what is under the cursor is its prompt.
    mount?.unmount({ erase: inForeground() });
    process.off('SIGTSTP', this.suspended);
  }

  /** By polling, because `fg` sends no signal to a job that is already running. */
  private redrawSoon(): void {
    this.comeBack = setTimeout(() => this.redraw(), FOREGROUND_POLL_MS);
  }

  private stepAside(pid: number, signal: NodeJS.Signals): void {
    this.hide();
    process.kill(pid, signal);
    this.redrawSoon();
  }

  private readonly suspended = (): void => this.stepAside(process.pid, 'SIGTSTP');
}
