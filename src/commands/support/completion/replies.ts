import { backslashed, printable } from '../../../core/base/text.js';
import { type Candidate, isOpen } from './candidates.js';
import type { Line, Quote, Shell } from './line.js';

/** bash's COMP_TYPE when it will list the replies and insert none. */
const LISTING = String('?'.charCodeAt(0));

/** The lines that a shell's script reads. `extras` are the script's arguments after the command line. */
export function formatReplies(shell: Shell, found: Candidate[], line: Line, extras: string[]): string {
  // A name with a control character could break a reply's line, or reach the terminal.
  const safe = found.filter(({ label }) => printable(label) === label);
  const candidates = [...new Map(safe.map((candidate) => [candidate.rest, candidate])).values()];
  return { bash, zsh, fish }
    [shell](candidates, line, extras)
    .map((reply) => `${reply}\n`)
    .join('');
}

/** Readline replaces `piece`, the text since the last of COMP_WORDBREAKS or the open quote, and quotes nothing. */
function bash(candidates: Candidate[], { quote, dangling }: Line, [piece = '', type]: string[]): string[] {
  if (type === LISTING && candidates.length > 1) return candidates.map(({ label }) => label);
  const kept = dangling ? piece.slice(0, -1) : piece;
  return candidates.map((candidate) => {
    const text = kept + quoteForBash(candidate.rest, quote);
    // Readline takes a reply's first quote for the one that is already open.
    const whole = (quote && text.startsWith(quote) ? quote : '') + text + quote;
    // Readline would close an open quote again after a space.
    return isOpen(candidate) || quote || candidates.length > 1 ? whole : `${whole} `;
  });
}

/** Text to go on with where `quote` is open, which leaves it open. */
export function quoteForBash(text: string, quote: Quote): string {
  if (quote === "'") return text.replaceAll("'", "'\\''");
  if (quote === '"') return text.replace(/["$`\\]/g, '\\$&').replaceAll('!', '"\\!"');
  return backslashed(text);
}

function zsh(candidates: Candidate[]): string[] {
  const width = candidates.reduce((most, { label, help }) => Math.max(most, help ? label.length : 0), 0);
  return candidates.map((candidate) => {
    const { rest, label, help } = candidate;
    return [isOpen(candidate) ? 'open' : 'whole', rest, help ? `${label.padEnd(width)}  -- ${help}` : label].join('\t');
  });
}

function fish(candidates: Candidate[], { unexpanded }: Line): string[] {
  return candidates.map(({ rest, help }) => unexpanded + rest + (help ? `\t${help}` : ''));
}
