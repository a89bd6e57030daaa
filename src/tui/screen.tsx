import { openSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { ReadStream, WriteStream } from 'node:tty';
import chalk from 'chalk';
import { type Instance, render, useInput, useStdout } from 'ink';
import type { ReactElement } from 'react';

export interface ShowOptions {
  /** Draw on the controlling terminal even when stderr goes elsewhere, as a prompt must. */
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
}

/**
 * A stack of Ink views, of which the top one is drawn. A covered view is unmounted and later mounted again, so
 * a view keeps its state outside React and samples it. useInput always works; without a keyboard it hears nothing.
 */
export class Screen {
  private readonly layers: Layer[] = [];
  private unmount?: () => void;
  private writeAbove?: (text: string) => void;

  constructor(
    private readonly stderr: NodeJS.WriteStream,
    private readonly env: NodeJS.ProcessEnv,
  ) {
    process.on('exit', () => this.unmount?.());
  }

  show(view: ReactElement, options: ShowOptions): Shown {
    const layer = { view, ...options };
    this.layers.push(layer);
    this.redraw();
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
    this.instance?.clear();
    write();
    // Ink draws its last frame again after anything written through it.
    this.writeAbove?.('');
  }

  private instance?: Instance;

  private redraw(): void {
    this.unmount?.();
    const layer = this.layers.at(-1);
    if (!layer) return;
    const ownOutput = layer.onControllingTerminal && !this.stderr.isTTY;
    const output = ownOutput ? new WriteStream(openSync('/dev/tty', 'w')) : this.stderr;
    const keyboard = (layer.withoutKeys ? undefined : openKeyboard()) ?? silentKeyboard();
    // chalk takes its level from stdout, which may be a pipe.
    chalk.level = this.env.NO_COLOR ? 0 : colourLevel(output.getColorDepth?.({ ...this.env, CI: undefined }) ?? 1);
    const Frame = (): ReactElement => {
      this.writeAbove = useStdout().write;
      useInput((input, key) => {
        // Raw mode turns the terminal's own handling of these off.
        if (key.ctrl && input === 'c') process.kill(process.pid, 'SIGINT');
        if (key.ctrl && input === 'z') this.suspend();
      });
      return layer.view;
    };
    const instance = render(<Frame />, { stdout: output, stdin: keyboard, exitOnCtrlC: false, patchConsole: false });
    this.instance = instance;
    this.unmount = () => {
      this.unmount = this.writeAbove = this.instance = undefined;
      instance.rerender(null);
      instance.clear();
      instance.unmount();
      instance.cleanup();
      keyboard.setRawMode(false);
      keyboard.destroy();
      if (ownOutput) output.end();
    };
  }

  private suspend(): void {
    this.unmount?.();
    process.once('SIGCONT', () => this.redraw());
    process.kill(0, 'SIGTSTP');
  }
}

/** Keys come from the controlling terminal, so stdin stays free to carry data. */
function openKeyboard(): ReadStream | undefined {
  try {
    return new ReadStream(openSync('/dev/tty', 'r'));
  } catch {
    return undefined;
  }
}

function silentKeyboard(): ReadStream {
  const nothing = (): void => {};
  const terminalParts = { isTTY: true, setRawMode: nothing, ref: nothing, unref: nothing };
  return Object.assign(new PassThrough(), terminalParts) as unknown as ReadStream;
}

function colourLevel(bits: number): 0 | 1 | 2 | 3 {
  return bits >= 24 ? 3 : bits >= 8 ? 2 : bits >= 4 ? 1 : 0;
}
