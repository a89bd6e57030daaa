import type { Stats } from 'node:fs';
import { resolve } from 'node:path';
import { describeCause, errorCode, LoginError, TshError } from '../../base/errors.js';
import { nearest, printable, quoted, shellQuote } from '../../base/text.js';
import { expandGlob, isMissing, readTextFile, type TextFile } from './files.js';
import { evaluateMatch, type MatchContext } from './match.js';
import { matchesHost, matchesList } from './patterns.js';
import { exitStatusOf } from './programs.js';
import { IDLE_KEYWORDS, SETTING_NAMES, SETTINGS, type Settings } from './settings.js';
import { expand, expandTilde, homeFolder } from './tokens.js';
import { type Setting, wordsOf } from './values.js';
import { BadLine, type Line, parseLine } from './words.js';

export const MOST_DEPTH = 16;
export const MOST_FILES = 10_000;
export const SYSTEM_FOLDER = '/etc/ssh';

interface Scope {
  /** Where a relative Include starts. */
  folder: string;
  depth: number;
  /** False in a file that an inactive block included: it is checked, but no block of it applies. */
  reachable: boolean;
  active: boolean;
}

/** Gathers one host's settings from options and files. The first value of each wins. */
export class ConfigReader implements MatchContext {
  readonly values: Partial<Settings> = {};
  /** What the config asks for that only the system's ssh understands. */
  readonly foreign = new Set<string>();
  finalPass = false;
  wantsFinalPass = false;
  private filesRead = 0;

  constructor(
    readonly name: string,
    readonly env: NodeJS.ProcessEnv,
  ) {}

  /** A line given with -o. */
  async readOption(option: string): Promise<void> {
    try {
      const line = parseLine(option);
      if (line && /^(host|match|include)$/i.test(line.keyword)) throw new BadLine('it belongs in a config file');
      if (line) await this.apply(line, true);
    } catch (error) {
      throw located(error, `set option ${quoted(option)}`);
    }
  }

  /** The file named with -F, or else the user's and the system's. */
  async readFiles(named: string | undefined): Promise<void> {
    if (named?.toLowerCase() === 'none') return;
    const scope = { folder: `${homeFolder(this.env)}/.ssh`, depth: 0, reachable: true, active: true };
    if (named !== undefined) return this.readFile(named, scope, true);
    await this.readFile(`${scope.folder}/config`, { ...scope });
    await this.readFile(`${SYSTEM_FOLDER}/ssh_config`, { ...scope, folder: SYSTEM_FOLDER });
  }

  private async readFile(path: string, scope: Scope, named = false): Promise<void> {
    let file: TextFile;
    try {
      file = readTextFile(path);
    } catch (error) {
      const skipped = isMissing(error) || errorCode(error) === (scope.depth > 0 ? 'EISDIR' : 'EACCES');
      if (skipped && !named) return;
      throw new LoginError(`read config ${quoted(path)}: ${describeCause(error)}`, { cause: error });
    }
    if (!named && othersMayWrite(file.stats)) {
      throw new LoginError(`read config ${quoted(path)}: other users can change it`, {
        hint: `Make it your own, and run: chmod go-w ${shellQuote(path)}`,
      });
    }
    for (const [index, text] of file.text.split('\n').entries()) {
      try {
        const line = parseLine(text);
        if (line) await this.readLine(line, scope);
      } catch (error) {
        throw located(error, `read config ${quoted(path)}: line ${index + 1}`);
      }
    }
  }

  private async readLine(line: Line, scope: Scope): Promise<void> {
    const keyword = line.keyword.toLowerCase();
    if (keyword === 'host') {
      const host = (this.finalPass && this.values.hostName) || this.name;
      scope.active = matchesList(host, wordsOf(line)) && scope.reachable;
    } else if (keyword === 'match') {
      scope.active = await evaluateMatch(line.words, this, scope.reachable);
    } else if (keyword === 'include') {
      for (const pattern of wordsOf(line)) await this.include(pattern, scope);
    } else {
      await this.apply(line, scope.active);
    }
  }

  private async include(pattern: string, { folder, depth, active }: Scope): Promise<void> {
    if (depth >= MOST_DEPTH) throw new BadLine(`Include is nested more than ${MOST_DEPTH} deep`);
    for (const path of await includedFiles(pattern, folder, this.env)) {
      if (++this.filesRead > MOST_FILES) throw new BadLine(`more than ${MOST_FILES} files are included`);
      await this.readFile(path, { folder, depth: depth + 1, reachable: active, active });
    }
  }

  private async apply(line: Line, active: boolean): Promise<void> {
    const keyword = line.keyword.toLowerCase();
    const name = SETTING_NAMES.get(keyword);
    if (!name && (IDLE_KEYWORDS.has(keyword) || matchesHost(keyword, this.values.ignoreUnknown ?? ''))) return;
    const setting: Setting<unknown> | undefined = name && SETTINGS[name];
    try {
      if (!name || !setting) throw unknownOption(line.keyword);
      const value = setting.parse(line);
      if (active) this.set(name, value);
    } catch (error) {
      // The line may be for a newer OpenSSH and tighten something, so it is left to an ssh that knows it, or refused.
      if (!(error instanceof BadLine && (await this.sshAccepts(line)))) throw error;
      if (active && name && setting?.parseLeniently) this.set(name, setting.parseLeniently(line));
      else if (active) this.foreign.add(printable(`${line.keyword} ${line.rest}`));
    }
  }

  private set(name: keyof Settings, value: unknown): void {
    const { add }: Setting<unknown> = SETTINGS[name];
    const values: Record<string, unknown> = this.values;
    // Whichever kind of proxy comes first shuts the other out. "ProxyJump none" leaves room for a command.
    const { proxyCommand, proxyJump = 'none' } = this.values;
    if ((name === 'proxyJump' && proxyCommand) || (name === 'proxyCommand' && proxyJump !== 'none')) return;
    if (add) values[name] = add(values[name], value);
    else if (!(name in values)) values[name] = value;
  }

  private async sshAccepts({ keyword, rest }: Line): Promise<boolean> {
    const option = `-o${keyword} ${rest}`;
    if (option.includes('\0')) return false;
    const args = ['-GF', 'none', option, 'localhost'];
    return (await exitStatusOf('ssh', args, this.env)) === 0;
  }
}

/** The paths that a word of an Include stands for. A relative one starts at `folder`. */
export async function includedFiles(pattern: string, folder: string, env: NodeJS.ProcessEnv): Promise<string[]> {
  const expanded = pattern.replace(/\$\{[^}]*\}/g, (variable) => expand(variable, {}, env));
  return expandGlob(resolve(folder, expandTilde(expanded, env)));
}

function unknownOption(keyword: string): BadLine {
  const meant = nearest(keyword, ['Host', 'Match', 'Include', ...Object.keys(SETTINGS)]);
  return new BadLine(`unknown option ${quoted(keyword)}`, {
    hint: meant && `Did you mean ${meant.charAt(0).toUpperCase()}${meant.slice(1)}?`,
  });
}

/** As in Debian's ssh, a file's group may write to it if that is the user's own group. */
function othersMayWrite(stats: Stats): boolean {
  if (!process.getuid || !stats.isFile()) return false;
  const forbidden = stats.gid === process.getgid?.() ? 0o002 : 0o022;
  return (stats.uid !== 0 && stats.uid !== process.getuid()) || (stats.mode & forbidden) !== 0;
}

function located(error: unknown, place: string): unknown {
  if (!(error instanceof TshError) || error.message.startsWith('read config')) return error;
  return new LoginError(`${place}: ${error.message}`, { hint: error.hint });
}
