import type { ReactElement } from 'react';
import { inForeground } from './foreground.js';
import type { Screen, Shown, ShowOptions } from './screen.js';

/** A line that a person is typing, drawn without Ink so that it has the terminal's own cursor. */
export interface InputLine {
  around(write: () => void): void;
  /** Leaves the screen and the keyboard to a view, until the returned function is called. */
  stepAside(): () => void;
}

/** Standard error, shared by messages, live views and prompts. It loads Ink only when something is shown. */
export class Terminal {
  inputLine?: InputLine;
  private screen?: Screen;

  constructor(
    readonly stderr: NodeJS.WriteStream,
    readonly env: NodeJS.ProcessEnv,
  ) {}

  /** Whether a live view may be drawn: on a capable terminal, and not from a background job. */
  get live(): boolean {
    return this.stderr.isTTY === true && this.env.TERM !== 'dumb' && inForeground();
  }

  /** Writes lines, which must already be printable, above whatever is shown. */
  print(text: string): void {
    this.around(() => this.stderr.write(`${text}\n`));
  }

  /** Takes what is shown off the screen while `write` writes whole lines to the terminal, through any stream. */
  around(write: () => void): void {
    const { screen, inputLine } = this;
    const writeAbove = inputLine ? () => inputLine.around(write) : write;
    if (screen) screen.around(writeAbove);
    else writeAbove();
  }

  /** Draws `view` until it is closed. A view shown meanwhile, such as a prompt, takes its place for a while. */
  async show(view: ReactElement, options: ShowOptions = {}): Promise<Shown> {
    const { Screen } = await import('./screen.js');
    this.screen ??= new Screen(this.stderr, this.env);
    const comeBack = this.inputLine?.stepAside();
    const shown = this.screen.show(view, options);
    return {
      close() {
        shown.close();
        comeBack?.();
      },
    };
  }
}
