import { readFile } from 'node:fs/promises';
import { UsageError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import { type Manual, TshCommand } from './support/command.js';
import { isShell, SHELLS, type Shell } from './support/completion/line.js';
import { type Completes, flag } from './support/flags.js';
import { renamed } from './support/help.js';
import { PLAIN_NAME } from './support/program-name.js';

const SCRIPTS: Record<Shell, string> = { bash: 'tsh.bash', zsh: '_tsh', fish: 'tsh.fish' };

export default class CompletionsCommand extends TshCommand {
  static manual: Manual = {
    summary: 'Print the script that makes Tab work in a shell',
    synopsis: [`[--name NAME] ${SHELLS.join('|')}`],
    details: 'Tab completes commands, flags and their values, hosts, local and remote paths, and NBD parameters.',
    examples: [
      ['In ~/.bashrc', 'eval "$(tsh completions bash)"'],
      ['In ~/.zshrc, after compinit', 'eval "$(tsh completions zsh)"'],
      ['Once, for fish', 'tsh completions fish > ~/.config/fish/completions/tsh.fish'],
    ],
  };
  static operandsComplete: Completes[] = [SHELLS, []];

  name = flag.string('--name', 'NAME', 'The command to complete (default: the name that tsh was run by)');

  async execute(): Promise<number> {
    const [shell, extra] = this.operands;
    if (shell === undefined || extra !== undefined) throw new UsageError(`name one shell: ${SHELLS.join(', ')}`);
    if (!isShell(shell)) throw new UsageError(`the shell is one of ${SHELLS.join(', ')}, not ${quoted(shell)}`);
    const name = this.name ?? this.context.program;
    if (!PLAIN_NAME.test(name)) throw new UsageError(`--name takes letters, digits and _ . + -, not ${quoted(name)}`);
    // This runs from dist/, beside completions/.
    const script = await readFile(new URL(`../completions/${SCRIPTS[shell]}`, import.meta.url), 'utf8');
    this.context.stdout.write(renamed(script, name));
    return 0;
  }
}
