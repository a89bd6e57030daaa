import { posix } from 'node:path';
import { shellQuote } from '../base/text.js';
import type { Job } from './executor.js';
import { formatValue } from './format-value.js';

const withoutExtension = (path: string): string => path.replace(/\.[^/.]*$/, '');

/** GNU parallel's replacement strings, each with the environment variable that carries it. */
const PLACEHOLDERS: Record<string, { variable: string; value(item: string, seq: number): string }> = {
  '{}': { variable: 'TSH_ITEM', value: (item) => item },
  '{.}': { variable: 'TSH_STEM', value: withoutExtension },
  '{/}': { variable: 'TSH_BASE', value: (item) => item.slice(item.lastIndexOf('/') + 1) },
  '{//}': { variable: 'TSH_DIR', value: (item) => posix.dirname(item) },
  '{/.}': { variable: 'TSH_BASE_STEM', value: (item) => withoutExtension(item.slice(item.lastIndexOf('/') + 1)) },
  '{#}': { variable: 'TSH_SEQ', value: (_item, seq) => String(seq) },
};

const TOKEN = /\\.|\$\{#\}|\$\(|\{(?:\.|\/|\/\/|\/\.|#)?\}|./gsy;

export interface Template {
  /** The command for sh, with a quoted variable in place of each placeholder. */
  script: string;
  /** A command that exports those variables for one job. Throws if the item cannot be put in one. */
  exports(job: Job): string;
}

/**
 * An item never becomes part of the script, so it cannot be syntax. The quotes around a placeholder are followed
 * only so that the variable expands to exactly one word.
 */
export function compileTemplate(command: string): Template {
  const open: string[] = [];
  let script = '';
  for (let at = 0; at < command.length; ) {
    const within = open.at(-1);
    TOKEN.lastIndex = at;
    let token = TOKEN.exec(command)?.[0] ?? '';
    if (within === "'" && token.startsWith('\\')) token = '\\';
    at += token.length;
    const variable = PLACEHOLDERS[token]?.variable;
    if (variable) {
      const [before, after] = within === '"' ? ['', ''] : within === "'" ? [`'"`, `"'`] : ['"', '"'];
      // A dollar sign just before would join with what is put in.
      if (within !== "'") script = script.replace(/(?<!\\)\$$/, '\\$');
      script += `${before}\${${variable}}${after}`;
    } else {
      script += token;
      follow(open, token);
    }
  }
  const mentioned = (variable: string): boolean => new RegExp(`\\b${variable}\\b`).test(script);
  const all = Object.values(PLACEHOLDERS);
  if (!all.some(({ variable }) => mentioned(variable))) script = `${script.trimEnd()} "$TSH_ITEM"`;
  const needed = all.filter(({ variable }) => variable === 'TSH_ITEM' || mentioned(variable));
  return {
    script,
    exports({ item, seq }) {
      const text = formatValue(item);
      if (text.includes('\0')) throw new TypeError('a command cannot be given an item with a NUL byte');
      return `export ${needed.map(({ variable, value }) => `${variable}=${shellQuote(value(text, seq))}`).join(' ')}`;
    },
  };
}

/** Keeps `open`, the quotes and brackets that have not been closed, up to date. */
function follow(open: string[], token: string): void {
  const within = open.at(-1);
  if (token === within) open.pop();
  else if (within === "'") return;
  else if (token === '$(' || (token === '(' && within !== '"')) open.push(')');
  else if (token === '`' || token === '"' || (token === "'" && within !== '"')) open.push(token);
}
