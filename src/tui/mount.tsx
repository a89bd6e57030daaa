import { EventEmitter } from 'node:events';
import { PassThrough } from 'node:stream';
import type { WriteStream } from 'node:tty';
import { render } from 'ink';
import { Component, type ReactElement, type ReactNode } from 'react';
import { ignore } from '../core/base/async.js';
import { HasKeyboard } from './hooks.js';
import { takeKeyboard } from './keyboard.js';
import { Painter } from './painter.js';
import { ReadyLines } from './parts/lines.js';

export interface MountOptions {
  output: WriteStream;
  withKeys: boolean;
  onSignalKey(signal: NodeJS.Signals): void;
}

/** A view on the terminal. Ink lays out each frame and parses the keys, but never touches the terminal itself. */
export class Mount {
  private readonly painter: Painter;
  private readonly frames: FrameSink;
  private readonly releaseKeyboard?: () => void;
  private readonly stopInk: () => void;
  private readonly readyLines = new Map<string, readonly string[]>();
  private mounted = true;
  private repaint?: NodeJS.Immediate;

  constructor(
    view: ReactElement,
    private readonly options: MountOptions,
  ) {
    const { output, withKeys, onSignalKey } = options;
    const keys = Object.assign(new PassThrough(), { isTTY: true, setRawMode: ignore, ref: ignore, unref: ignore });
    if (withKeys) this.releaseKeyboard = takeKeyboard({ onKeys: (typed) => keys.write(typed), onSignalKey });
    refreshSize(output);
    this.painter = new Painter(output);
    this.frames = new FrameSink(output, this.draw);
    process.on('SIGWINCH', this.resized);
    this.stopInk = render(
      <Guard onGone={() => this.release(true)}>
        <HasKeyboard value={this.releaseKeyboard !== undefined}>
          <ReadyLines value={this.readyLines}>{view}</ReadyLines>
        </HasKeyboard>
      </Guard>,
      {
        stdout: this.frames as unknown as NodeJS.WriteStream,
        stdin: keys as unknown as NodeJS.ReadStream,
        // In this mode Ink writes each frame whole and at once, with no cursor movements.
        debug: true,
        exitOnCtrlC: false,
        patchConsole: false,
      },
    ).unmount;
  }

  around(write: () => void): void {
    this.painter.erase();
    write();
    // A burst of lines costs one frame.
    this.repaint ??= setImmediate(() => {
      this.repaint = undefined;
      if (this.mounted) this.painter.paint();
    });
  }

  /** Gives back the cursor and the keyboard. */
  unmount({ erase }: { erase: boolean }): void {
    this.release(erase);
    this.stopInk();
  }

  private release(erase: boolean): void {
    if (!this.mounted) return;
    this.mounted = false;
    process.off('SIGWINCH', this.resized);
    if (erase) this.painter.erase();
    this.painter.showCursor();
    this.releaseKeyboard?.();
  }

  private readonly draw = (frame: string): void => {
    if (this.mounted) this.painter.paint(frame.split('\n').flatMap((line) => this.readyLines.get(line) ?? line));
  };

  private readonly resized = (): void => {
    refreshSize(this.options.output);
    this.frames.emit('resize');
  };
}

/** Node keeps only stdout's and stderr's size current, and misses a change made while the process was stopped. */
function refreshSize(output: WriteStream): void {
  (output as { _refreshSize?(): void })._refreshSize?.();
}

/** What Ink takes for its stdout. */
class FrameSink extends EventEmitter {
  constructor(
    private readonly output: WriteStream,
    readonly write: (frame: string) => void,
  ) {
    super();
  }

  get columns(): number {
    return this.output.columns || 80;
  }

  get rows(): number {
    return this.output.rows || 24;
  }
}

/** Makes a view's bug an ordinary uncaught error, and notices when Ink unmounts by itself, as on a fatal signal. */
class Guard extends Component<{ children: ReactNode; onGone(): void }, { failed: boolean }> {
  override state = { failed: false };

  static getDerivedStateFromError(): { failed: boolean } {
    return { failed: true };
  }

  override componentDidCatch(error: Error): void {
    queueMicrotask(() => {
      throw error;
    });
  }

  override componentWillUnmount(): void {
    this.props.onGone();
  }

  override render(): ReactNode {
    return this.state.failed ? null : this.props.children;
  }
}
