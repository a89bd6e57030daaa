/** How sh reads a piece of a command. A `document` is a here-document, and a `literal` one has a quoted end word. */
export type Place = 'bare' | 'single' | 'double' | 'arithmetic' | 'comment' | 'document' | 'literal';

interface Region {
  place: Place;
  /** The token that ends it, or for a here-document the line. */
  closer?: string;
}

const TOKEN = /\\.|\$\{#\}|\$\{(?=\w)|\$\(\(?|<<<?|\{(?:\.|\/|\/\/|\/\.|#)?\}|./sy;
const END_WORD = /-?[ \t]*((?:'[^']*'|"[^"]*"|[^\s;&|()<>'"])+)/y;
const LINE = /\t*([^\n]*)/y;

function matchAt(pattern: RegExp, text: string, at: number): string[] {
  pattern.lastIndex = at;
  return pattern.exec(text) ?? [];
}

/** Cuts a command into characters, operators and placeholders, by POSIX's Shell Command Language, 2.2 and 2.3. */
export function* scanShell(command: string): Generator<{ text: string; place: Place }> {
  const open: Region[] = [];
  /** Here-documents that begin on the next line. */
  const documents: Region[] = [];
  let previous = '\n';
  for (let at = 0; at < command.length; at += previous.length) {
    const region = open.at(-1) ?? { place: 'bare' };
    const { place, closer } = region;
    const inDocument = place === 'document' || place === 'literal';
    const amongWords = place === 'bare' && closer !== '}' && closer !== '`';
    let [text = ''] = matchAt(TOKEN, command, at);
    const [line = '', word] = inDocument && previous === '\n' ? matchAt(LINE, command, at) : [];
    if (inDocument && word === closer && line) {
      text = line;
      open.pop();
      yield { text, place };
    } else if (amongWords && text === '#' && /^[\s;&|(]$/.test(previous)) {
      [text = ''] = matchAt(LINE, command, at);
      yield { text, place: 'comment' };
    } else {
      if ((place === 'single' || place === 'literal') && text.startsWith('\\')) text = '\\';
      yield { text, place };
      const [, endWord] = amongWords && text === '<<' ? matchAt(END_WORD, command, at + 2) : [];
      if (endWord) {
        const plain = endWord.replace(/['"\\]/g, '');
        documents.push({ place: plain === endWord ? 'document' : 'literal', closer: plain });
      } else if (amongWords && text === '\n') open.push(...documents.splice(0, 1));
      else if (text === closer && !inDocument) open.pop();
      else open.push(...regionsOpenedBy(text, place));
    }
    previous = text;
  }
}

function regionsOpenedBy(token: string, place: Place): Region[] {
  const arithmetic: Region = { place: 'arithmetic', closer: ')' };
  if (place === 'single' || place === 'literal') return [];
  if (token === '$((') return [arithmetic, arithmetic];
  if (token === '$(') return [{ place: 'bare', closer: ')' }];
  if (token === '`') return [{ place: 'bare', closer: '`' }];
  if (place === 'arithmetic' && token === '(') return [arithmetic];
  if (place !== 'bare') return [];
  if (token === '(') return [{ place, closer: ')' }];
  if (token === '${') return [{ place, closer: '}' }];
  if (token === '"') return [{ place: 'double', closer: token }];
  return token === "'" ? [{ place: 'single', closer: token }] : [];
}
