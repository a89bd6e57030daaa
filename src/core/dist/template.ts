import { posix } from 'node:path';
import { UsageError } from '../base/errors.js';
import { shellQuote } from '../base/text.js';
import type { Job } from './executor.js';
import { formatValue } from './format-value.js';
import { scanShell } from './shell-syntax.js';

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
  let script = '';
  /** Where a word can be added to the last command, if anywhere. */
  let end: number | undefined;
  const numbers = new Set<string>();
  for (const { text, place } of scanShell(command)) {
    const variable = place === 'comment' ? undefined : PLACEHOLDERS[text]?.variable;
    if (variable) {
      if (place === 'literal') {
        throw new UsageError(`read the command: ${text} cannot be filled in within a quoted here-document`, {
          hint: `Leave its end word unquoted, or read ${variable} from the environment.`,
        });
      }
      if (place === 'arithmetic') numbers.add(variable);
      const [before, after] = place === 'bare' ? ['"', '"'] : place === 'single' ? [`'"`, `"'`] : ['', ''];
      // A dollar sign just before would join with what is put in.
      if (place !== 'single') script = script.replace(/(?<!\\)\$$/, '\\$');
      script += `${before}\${${variable}}${after}`;
    } else script += text;
    if (place === 'comment' || /^(\s|\\\n)$/.test(text)) continue;
    end = place === 'document' || place === 'literal' || /^[;&|]$/.test(text) ? undefined : script.length;
  }
  const mentioned = (variable: string): boolean => new RegExp(`\\b${variable}\\b`).test(script);
  const all = Object.values(PLACEHOLDERS);
  if (!all.some(({ variable }) => mentioned(variable))) {
    if (end === undefined) {
      throw new UsageError('read the command: an item added at its end would be run as a command', {
        hint: 'Put {} where the item belongs.',
      });
    }
    script = `${script.slice(0, end)} "$TSH_ITEM"`;
  }
  const needed = all.filter(({ variable }) => variable === 'TSH_ITEM' || mentioned(variable));
  return {
    script,
    exports({ item, seq }) {
      const text = formatValue(item);
      if (text.includes('\0')) throw new TypeError('a command cannot be given an item with a NUL byte');
      const settings = needed.map(({ variable, value }) => {
        // Arithmetic reads a variable as an expression, in which bash runs commands: a[$(...)].
        if (numbers.has(variable) && !/^ *[-+]?(\d+|0x[\da-f]+) *$/i.test(value(text, seq))) {
          throw new TypeError('only a whole number can be put in $((...))');
        }
        return `${variable}=${shellQuote(value(text, seq))}`;
      });
      return `export ${settings.join(' ')}`;
    },
  };
}
