const ESC = '\x1b';
const PASTE_START = `${ESC}[200~`;
const PASTE_END = `${ESC}[201~`;

/** An escape sequence, a key with Alt, a line's end in any form, or one character. */
const KEY = new RegExp(`^(?:${ESC}+(?:\\[[ -?]*[^ -?]|O.|[^${ESC}[O])|\r\n|[^${ESC}])`, 'su');

const SPELLINGS = {
  enter: ['\r', '\n', '\r\n'],
  tab: ['\t'],
  up: ['\x10', `${ESC}[A`, `${ESC}OA`],
  down: ['\x0e', `${ESC}[B`, `${ESC}OB`],
  right: ['\x06', `${ESC}[C`, `${ESC}OC`],
  left: ['\x02', `${ESC}[D`, `${ESC}OD`],
  home: ['\x01', `${ESC}[H`, `${ESC}OH`, `${ESC}[1~`, `${ESC}[7~`],
  end: ['\x05', `${ESC}[F`, `${ESC}OF`, `${ESC}[4~`, `${ESC}[8~`],
  wordRight: [`${ESC}f`, `${ESC}[1;5C`, `${ESC}[1;3C`, `${ESC}${ESC}[C`],
  wordLeft: [`${ESC}b`, `${ESC}[1;5D`, `${ESC}[1;3D`, `${ESC}${ESC}[D`],
  backspace: ['\x7f', '\b'],
  delete: [`${ESC}[3~`],
  deleteOrEnd: ['\x04'],
  killToEnd: ['\x0b'],
  killToStart: ['\x15'],
  killOperand: ['\x17'],
  killWordLeft: [`${ESC}\x7f`, `${ESC}\b`],
  killWordRight: [`${ESC}d`, `${ESC}[3;5~`],
  yank: ['\x19'],
  lastOperand: [`${ESC}.`],
  transpose: ['\x14'],
  undo: ['\x1f'],
  clear: ['\x0c'],
  searchBack: ['\x12'],
  searchOn: ['\x13'],
  abandon: ['\x07'],
};

export type KeyName = keyof typeof SPELLINGS;
export type Key = KeyName | { text: string };

const NAMES = new Map(
  Object.entries(SPELLINGS).flatMap(([name, spellings]) => spellings.map((typed) => [typed, name as KeyName] as const)),
);

/** What has been typed or pasted and not yet acted on. Keys with no meaning here are dropped. */
export class KeyQueue {
  private held = '';
  private pasting = false;

  get isEmpty(): boolean {
    return this.held === '';
  }

  push(typed: string): void {
    this.held += typed;
  }

  takeOver(other: KeyQueue): void {
    this.held += other.held;
  }

  /** Undefined until a whole key is there. A paste is held back until its end, so no command's view gets a part. */
  next(): Key | undefined {
    for (;;) {
      const typed = KEY.exec(this.held)?.[0];
      if (typed === undefined || (typed === PASTE_START && !this.held.includes(PASTE_END))) return undefined;
      this.held = this.held.slice(typed.length);
      const name = NAMES.get(typed);
      if (typed === PASTE_START || typed === PASTE_END) this.pasting = typed === PASTE_START;
      else if (name === 'tab' && this.pasting) return { text: ' ' };
      else if (name === 'enter' || (name && !this.pasting)) return name;
      else if (!/\p{Cc}/u.test(typed)) return { text: typed };
    }
  }
}
