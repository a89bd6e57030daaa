import type { ReactElement } from 'react';
import { inForeground } from './foreground.js';
import type { Screen, Shown, ShowOptions } from './screen.js';

/** Standard error, shared by messages, live views and prompts. It loads Ink only when something is shown. */
export class Terminal {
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
    if (this.screen) this.screen.around(write);
    else write();
  }

  /** Draws `view` until it is closed. A view shown meanwhile, such as a prompt, takes its place for a while. */
  async show(view: ReactElement, options: ShowOptions = {}): Promise<Shown> {
    const { Screen } = await import('./screen.js');
    this.screen ??= new Screen(this.stderr, this.env);
    return this.screen.show(view, options);
  }
}
