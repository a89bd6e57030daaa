export const SHELLS = ['bash', 'zsh', 'fish'] as const;
export type Shell = (typeof SHELLS)[number];

export function isShell(name: string): name is Shell {
  return SHELLS.some((shell) => shell === name);
}

export type Quote = '' | "'" | '"';

/** A command line as far as the cursor. */
export interface Line {
  /** The finished words after the command's name, as the program would get them. */
  words: string[];
  /** The word at the cursor, likewise. */
  current: string;
  /** The same with ~ and variables left as they are. */
  unexpanded: string;
  /** The quote that is open at the cursor. */
  quote: Quote;
  /** Whether the line ends in a backslash that has nothing to escape yet. */
  dangling: boolean;
  /** Whether the word at the cursor follows < or >. */
  redirected: boolean;
}

// A name at the very end is still being typed.
const VARIABLE = /\$(?:\{(\w+)\}|(\w+)(?=\W))/y;

/** Reads quotes, backslashes, ~/ and exported variables. It runs nothing: any other expansion stays text. */
export function parseLine(text: string, shell: Shell, env: NodeJS.ProcessEnv): Line {
  const words: string[] = [];
  const line = { current: '', unexpanded: '', quote: '' as Quote, dangling: false, redirected: false };
  let inWord = false;
  const add = (typed: string, value = typed): void => {
    line.unexpanded += typed;
    line.current += value;
    inWord = true;
  };
  const endWord = (): void => {
    if (!inWord) return;
    const assignment = words.length === 0 && /^\w+=/.test(line.current);
    if (!line.redirected && !assignment) words.push(line.current);
    Object.assign(line, { current: '', unexpanded: '', redirected: false });
    inWord = false;
  };

  for (let at = 0; at < text.length; at++) {
    const character = text.charAt(at);
    const next = text.charAt(at + 1);
    VARIABLE.lastIndex = at;
    const variable = line.quote === "'" ? null : VARIABLE.exec(text);
    if (character === '\\' && escapes(next, line.quote, shell)) {
      line.dangling = next === '';
      if (next !== '\n') add(next);
      at++;
    } else if (variable) {
      add(variable[0], env[variable[1] ?? variable[2] ?? ''] ?? variable[0]);
      at += variable[0].length - 1;
    } else if (line.quote) {
      if (character === line.quote) line.quote = '';
      else add(character);
    } else if (character === "'" || character === '"') {
      line.quote = character;
      inWord = true;
    } else if (character === '<' || character === '>') {
      if (/^(\d+|&)$/.test(line.current)) line.redirected = true;
      endWord();
      line.redirected = true;
    } else if (' \t\n'.includes(character)) {
      endWord();
    } else {
      add(character, character === '~' && next === '/' && !inWord ? env.HOME : character);
    }
  }
  return { ...line, words: words.slice(1) };
}

/** Whether a backslash acts on `next`, which is empty at the end of the line. */
function escapes(next: string, quote: Quote, shell: Shell): boolean {
  if (quote === "'") return shell === 'fish' && "'\\".includes(next);
  return quote === '' || (shell === 'fish' ? '"$\\\n' : '"$\\\n`').includes(next);
}
