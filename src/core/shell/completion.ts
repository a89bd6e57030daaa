import { ignore } from '../base/async.js';
import { backslashed } from '../base/text.js';
import { joinPath } from '../files/paths.js';
import { retrying } from '../files/retry.js';
import { type DirectoryEntry, kindOf } from '../sftp/attributes.js';
import { commandNames, findCommand } from './builtins/all.js';
import type { OperandKind } from './command.js';
import { byName } from './entries.js';
import { readPrefixes, splitFlags } from './line.js';
import type { Shell } from './shell.js';
import type { Side } from './side.js';
import { quoteWord, splitUnfinished, startsAtHome, type Word } from './words.js';

const MOST_ENTRIES = 100_000;

export interface Completion {
  /** What the text before the cursor becomes. */
  text: string;
  /** The names that fit, folders with a slash. */
  choices: string[];
}

/** Completes commands and paths. It remembers what it has listed, so it is made anew for each line. */
export class Completer {
  private readonly listings = new Map<string, Promise<DirectoryEntry[]>>();

  constructor(private readonly shell: Shell) {}

  async complete(typed: string): Promise<Completion> {
    const { body } = readPrefixes(typed);
    const shellEscape = body.startsWith('!');
    const line = shellEscape ? body.slice(1) : body;
    const words = splitUnfinished(line);
    const end = words.reduce((_, { start, source }) => start + source.length, 0);
    if (line.slice(end).includes('#')) return { text: typed, choices: [] };
    const blank = { text: '', pattern: '', source: '', start: line.length };
    const word = (end === line.length ? words.pop() : undefined) ?? blank;
    const kind = shellEscape ? 'local' : kindAfter(words);
    const forShell = shellEscape || words[0]?.text.toLowerCase() === 'lls';
    const { text, choices } = await this.completeWord(word, kind, forShell);
    return { text: typed.slice(0, typed.length - word.source.length) + text, choices };
  }

  /** `forShell`: the line goes to the user's shell, which gives a meaning to far more characters than sftp does. */
  private async completeWord(word: Word, kind: OperandKind | undefined, forShell: boolean): Promise<Completion> {
    if (kind === undefined || kind === 'number') return { text: word.source, choices: [] };
    if (kind === 'command') {
      const choices = commandNames.filter((name) => name.startsWith(word.text.toLowerCase()) && /^\w/.test(name));
      return { text: choices.length === 1 ? `${choices[0]} ` : commonStart(choices) || word.source, choices };
    }
    if (word.source === '~') return { text: '~/', choices: [] };
    const side = kind.startsWith('remote') ? this.shell.remote : this.shell.local;
    const folder = word.text.replace(/[^/]*$/, '');
    const path = side.path(folder ? { ...word, text: folder } : undefined);
    const names = await this.namesIn(side, path, word.text.slice(folder.length));
    const choices = kind.endsWith('folder') ? names.filter((name) => name.endsWith('/')) : names;
    const whole = folder + commonStart(choices);
    // A backslash does not keep a line break.
    if (choices.length === 0 || whole === '' || (forShell && whole.includes('\n')))
      return { text: word.source, choices };
    const finished = choices.length === 1 && !whole.endsWith('/');
    // A name that starts with a dash would be read as flags, however it was quoted.
    const [lead, rest] = startsAtHome(word) ? ['~/', whole.slice(2)] : [whole.startsWith('-') ? './' : '', whole];
    if (forShell) return { text: lead + backslashed(rest) + (finished ? ' ' : ''), choices };
    const spelled = rest && quoteWord(rest, word.openQuote);
    const text = finished ? `${spelled} ` : word.openQuote ? spelled.slice(0, -1) : spelled;
    return { text: lead + text, choices };
  }

  private async namesIn(side: Side, folder: string, start: string): Promise<string[]> {
    const key = side.files.label(folder);
    const listing = this.listings.get(key) ?? retrying(() => list(side, folder));
    this.listings.set(key, listing);
    const entries = (await listing.catch(ignore)) ?? [];
    if (entries.length === 0) this.listings.delete(key);
    const fitting = entries.filter(({ name }) => name.startsWith(start) && (start !== '' || !name.startsWith('.')));
    return Promise.all(
      fitting.sort(byName).map(async ({ name, attributes }) => {
        const followed = await side.followed({ path: joinPath(folder, name), attributes }).catch(ignore);
        return kindOf(followed?.attributes ?? {}) === 'folder' ? `${name}/` : name;
      }),
    );
  }
}

/** What the next word of a line that begins with these is. */
function kindAfter([first, ...others]: Word[]): OperandKind | undefined {
  if (!first) return 'command';
  const { operands = [], repeats } = findCommand(first.text) ?? {};
  return operands[splitFlags(others).operands.length] ?? (repeats ? operands.at(-1) : undefined);
}

async function list({ files }: Side, folder: string): Promise<DirectoryEntry[]> {
  const entries: DirectoryEntry[] = [];
  for await (const batch of files.list(folder)) {
    for (const entry of batch) entries.push(entry);
    // Part of a listing would make a name look like the only one that fits.
    if (entries.length > MOST_ENTRIES) return [];
  }
  return entries;
}

function commonStart([first = '', ...others]: string[]): string {
  let start = '';
  for (const character of first) {
    if (!others.every((other) => other.startsWith(start + character))) break;
    start += character;
  }
  return start;
}
