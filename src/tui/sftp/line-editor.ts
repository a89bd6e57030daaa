import { splitUnfinished } from '../../core/shell/words.js';
import type { Key, KeyName } from './keys.js';

const segmenter = new Intl.Segmenter();

interface Text {
  before: string;
  after: string;
}

interface Search {
  query: string;
  found: boolean;
  /** What to go back to if the search is abandoned. */
  origin: Text & { at: number };
}

/** One line being edited with Emacs's keys. It knows nothing of the screen. */
export class LineEditor implements Text {
  /** The line, on either side of the cursor. */
  before = '';
  after = '';
  search?: Search;

  /** The history, and last the new line. Changes to any of them last while this line is edited. */
  private readonly lines: string[];
  private at: number;
  private readonly undoable: Text[] = [];
  private lastKey?: Key;

  constructor(
    history: readonly string[] = [],
    /** What was last cut, perhaps from an earlier line. */
    public killed = '',
  ) {
    this.lines = [...history, ''];
    this.at = history.length;
  }

  get line(): string {
    return this.before + this.after;
  }

  press(key: Key): void {
    if (this.search && this.pressInSearch(key, this.search)) return;
    this.search = undefined;
    const { before, after, line, at } = this;
    if (typeof key === 'string') this.actions[key]?.();
    else this.before += key.text;
    const typingOn = typeof key === 'object' && typeof this.lastKey === 'object';
    if (this.at !== at) this.undoable.length = 0;
    else if (this.line !== line && key !== 'undo' && !typingOn) this.undoable.push({ before, after });
    this.lastKey = key;
  }

  replaceBefore(text: string): void {
    if (text !== this.before) this.undoable.push({ before: this.before, after: this.after });
    this.before = text;
  }

  private readonly actions: Partial<Record<KeyName, () => void>> = {
    left: () => this.move(-this.characterBefore.length),
    right: () => this.move(this.characterAfter.length),
    wordLeft: () => this.move(-this.wordBefore),
    wordRight: () => this.move(this.wordAfter),
    home: () => this.move(-this.before.length),
    end: () => this.move(this.after.length),
    backspace: () => this.cut(-this.characterBefore.length),
    delete: () => this.cut(this.characterAfter.length),
    deleteOrEnd: () => this.cut(this.characterAfter.length),
    killToEnd: () => this.kill(this.after.length),
    killToStart: () => this.kill(-this.before.length),
    killOperand: () => this.kill((splitUnfinished(this.before).at(-1)?.start ?? 0) - this.before.length),
    killWordLeft: () => this.kill(-this.wordBefore),
    killWordRight: () => this.kill(this.wordAfter),
    yank: () => {
      this.before += this.killed;
    },
    lastOperand: () => {
      this.before += splitUnfinished(this.lines.at(-2) ?? '').at(-1)?.source ?? '';
    },
    transpose: () => this.transpose(),
    undo: () => Object.assign(this, this.undoable.pop()),
    up: () => this.recall(this.at - 1),
    down: () => this.recall(this.at + 1),
    searchBack: () => this.beginSearch(),
    searchOn: () => this.beginSearch(),
  };

  private get characterBefore(): string {
    return segmenter.segment(this.before).containing(this.before.length - 1)?.segment ?? '';
  }

  private get characterAfter(): string {
    return segmenter.segment(this.after).containing(0)?.segment ?? '';
  }

  private get wordBefore(): number {
    return wordLength([...this.before].reverse().join(''));
  }

  private get wordAfter(): number {
    return wordLength(this.after);
  }

  private move(distance: number): void {
    this.show(this.line, this.before.length + distance);
  }

  private show(line: string, cursor = line.length): void {
    [this.before, this.after] = [line.slice(0, cursor), line.slice(cursor)];
  }

  /** Removes and returns text: before the cursor if `distance` is negative. */
  private cut(distance: number): string {
    const { line } = this;
    const [start, end] = [this.before.length + Math.min(distance, 0), this.before.length + Math.max(distance, 0)];
    this.show(line.slice(0, start) + line.slice(end), start);
    return line.slice(start, end);
  }

  /** Kills in a row are yanked back together. */
  private kill(distance: number): void {
    const earlier = typeof this.lastKey === 'string' && this.lastKey.startsWith('kill') ? this.killed : '';
    if (distance !== 0) this.killed = distance < 0 ? this.cut(distance) + earlier : earlier + this.cut(distance);
  }

  private transpose(): void {
    if (this.before === '') return;
    this.move(this.characterAfter.length);
    const second = this.cut(-this.characterBefore.length);
    const first = this.cut(-this.characterBefore.length);
    this.before += second + first;
  }

  private recall(index: number): void {
    const line = index === this.at ? this.line : this.lines[index];
    if (line === undefined) return;
    this.lines[this.at] = this.line;
    this.at = index;
    this.show(line);
  }

  private beginSearch(): void {
    this.search = { query: '', found: true, origin: { before: this.before, after: this.after, at: this.at } };
  }

  /** Returns false for a key that ends the search, and then has its usual effect. */
  private pressInSearch(key: Key, search: Search): boolean {
    const { origin } = search;
    if (typeof key === 'object') this.find(search, search.query + key.text, this.at, -1);
    else if (key === 'backspace') this.find(search, [...search.query].slice(0, -1).join(''), origin.at, -1);
    else if (key === 'searchBack') this.find(search, search.query, this.at - 1, -1, this.line);
    else if (key === 'searchOn') this.find(search, search.query, this.at + 1, 1, this.line);
    else if (key === 'abandon') {
      this.recall(origin.at);
      this.show(origin.before + origin.after, origin.before.length);
      this.search = undefined;
    } else return false;
    return true;
  }

  private find(search: Search, query: string, from: number, step: 1 | -1, unlike?: string): void {
    Object.assign(search, { query, found: false });
    for (let index = from; index >= 0 && index < this.lines.length && !search.found; index += step) {
      const line = index === this.at ? this.line : (this.lines[index] as string);
      search.found = line !== unlike && line.includes(query);
      if (!search.found) continue;
      this.recall(index);
      this.show(line, line.lastIndexOf(query));
    }
  }
}

/** Up to the end of the first run of letters and digits. */
function wordLength(text: string): number {
  return /^[^\p{L}\p{N}]*[\p{L}\p{M}\p{N}]*/u.exec(text)?.[0].length ?? 0;
}
