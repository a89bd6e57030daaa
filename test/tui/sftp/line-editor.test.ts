import { expect, test } from 'vitest';
import { KeyQueue } from '../../../src/tui/sftp/keys.js';
import { LineEditor } from '../../../src/tui/sftp/line-editor.js';

const ctrl = (letters) => [...letters].map((letter) => String.fromCharCode(letter.charCodeAt(0) & 31)).join('');
const HISTORY = ['get one', 'cd /srv', 'get two', 'get two', 'put "a b"'];

test.for([
  ['moves by characters', `ac${ctrl('b')}b\x1b[Cd\x1b[H>\x1bOF<`, '>abcd<|'],
  ['moves by words', 'get a/bc\x1bb\x1b[1;5D1\x1bf2', 'get 1a2|/bc'],
  ['treats a letter with its accent as one', 'e\u0301😀\x7f\x1b[Dx', 'x|e\u0301'],
  ['deletes forwards', `abc${ctrl('ad')}\x1b[3~`, '|c'],
  ['kills an operand with its quotes', `get "a b" ${ctrl('w')}`, 'get |'],
  ['yanks kills in a row together', `a b c\x1b\x7f\x1b\x7f${ctrl('ay')}`, 'b c|a '],
  ['kills to either end', `abcd${ctrl('bkbu')}`, '|c'],
  ['transposes', `sl${ctrl('t')}`, 'ls|'],
  ['undoes', `get x${ctrl('u_')}`, 'get x|'],
  ['inserts the last operand', 'rm \x1b.', 'rm "a b"|'],
  ['comes back from the history to the new line', `new\x1b[A${ctrl('pn')}\x1b[B\x1b[B`, 'new|'],
  ['searches back, past equal lines', `${ctrl('r')}get${ctrl('re')}`, 'get one|'],
  ['searches on', `${ctrl('r')}get${ctrl('rs')}`, '|get two'],
  ['abandons a search', `new${ctrl('r')}srv${ctrl('g')}!`, 'new!|'],
  ['takes pasted controls for no keys', `\x1b[200~get\ta${ctrl('u')}\x1b[201~`, 'get a|'],
])('the editor %s', ([, typed, expected]) => {
  const [keys, editor] = [new KeyQueue(), new LineEditor(HISTORY)];
  for (const character of typed) {
    keys.push(character);
    for (let key = keys.next(); key; key = keys.next()) editor.press(key);
  }
  expect(`${editor.before}|${editor.after}`).toBe(expected);
});
