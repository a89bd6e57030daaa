// What the server's shell is asked to run. Backslashes quote in the same way in sh, csh and fish.

export interface ScpFlags {
  recursive?: boolean;
  preserve?: boolean;
  /** The target must be a folder. */
  folder?: boolean;
}

const HOME = /^~[\w.-]*(?=\/|$)/;

export function scpCommand(flags: ScpFlags, ...words: string[]): string {
  return ['scp', flags.recursive && '-r', flags.preserve && '-p', flags.folder && '-d', ...words]
    .filter(Boolean)
    .join(' ');
}

/** A path as one word in which the shell expands a leading `~`, the characters in `active`, and nothing else. */
export function pathWord(path: string, active = ''): string {
  const home = HOME.exec(path)?.[0] ?? '';
  const quote = (character: string): string =>
    character === '\n' ? "'\n'" : active.includes(character) ? character : `\\${character}`;
  const word = home + path.slice(home.length).replace(/[^\w@+:,./\u0080-\uffff-]/g, quote);
  return word.startsWith('-') ? `./${word}` : word || '.';
}

/** As pathWord, for a pattern: wildcards stay active, and a backslash quotes as it does over SFTP. */
export function patternWord(pattern: string): string {
  const parts = pattern.split(/(\\.)/s).map((part, i) => {
    if (i % 2) return /^\\[\w\n]/.test(part) ? pathWord(`/${part.slice(1)}`).slice(1) : part;
    // "[!" is the one place where "!" means something in a pattern.
    const word = i === 0 && part ? pathWord(part, '*?[]{}') : pathWord(`/${part}`, '*?[]{}').slice(1);
    return word.replaceAll('[\\!', '[!');
  });
  return parts.join('') || '.';
}
