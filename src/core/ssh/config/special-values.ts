import { matchesPattern } from './patterns.js';
import {
  badValue,
  parseNumber,
  parseSeconds,
  parseSwitch,
  repeated,
  type Setting,
  single,
  wordsOf,
  yesOrNo,
} from './values.js';
import type { Line } from './words.js';

/** Seconds; 0 stands for none. */
export function duration(fallback: number, showZero = '0'): Setting<number> {
  return single(
    fallback,
    (word) => (word === 'none' ? 0 : parseSeconds(word)),
    (seconds) => (seconds === 0 ? showZero : String(seconds)),
  );
}

/** A switch, or something else that `other` reads. */
export function switchOr<T>(other: (word: string) => T): Setting<boolean | T> {
  return single<boolean | T>(
    false,
    (word) => parseSwitch(word) ?? other(word),
    (value) => (typeof value === 'boolean' ? yesOrNo(value) : String(value)),
  );
}

/** One character, or undefined for `none`. */
export const escapeChar: Setting<string | undefined> = single<string | undefined>(
  '~',
  (word) => {
    if (word === 'none') return undefined;
    if (/^\^[@-~]$/.test(word)) return String.fromCharCode(word.charCodeAt(1) & 31);
    if (Buffer.byteLength(word) !== 1) throw badValue(word, 'one character, ^ and a letter, or none');
    return word;
  },
  (character) => {
    if (character === undefined) return 'none';
    if (character < ' ') return `\\^${String.fromCharCode(character.charCodeAt(0) + 64)}`;
    return { ' ': '\\040', '\\': '\\\\' }[character] ?? character;
  },
);

export const octalMask: Setting<number> = single(
  0o177,
  (word) => {
    if (!/^0*[0-7]{1,3}$/.test(word)) throw badValue(word, 'an octal mask');
    return Number.parseInt(word, 8);
  },
  (mask) => `0${mask.toString(8)}`,
);

/** 0 stands for the cipher's own limit, and for no limit in time. */
export const rekeyLimit: Setting<{ bytes: number; seconds: number }> = {
  fallback: { bytes: 0, seconds: 0 },
  parse(line) {
    const [size, time = 'none'] = wordsOf(line, 2);
    const [, count, unit = ''] = /^(\d+(?:\.\d+)?)([bkmgtp]?)$/i.exec(size === 'default' ? '0' : size) ?? [];
    const bytes = Math.floor(Number(count) * 1024 ** 'bkmgtp'.indexOf(unit.toLowerCase()));
    if (!(bytes === 0 || (bytes >= 16 && Number.isSafeInteger(bytes)))) throw badValue(size, 'a size such as 1G');
    return { bytes, seconds: time === 'none' ? 0 : parseSeconds(time) };
  },
  show: ({ bytes, seconds }) => `${bytes} ${seconds}`,
  // ssh keeps the first size and the first time, which may come from different lines.
  add: (earlier, later) => ({ bytes: (earlier ?? later).bytes, seconds: earlier?.seconds || later.seconds }),
};

/** `seconds` is the key's life in the agent; 0 is for ever. */
export const addKeysToAgent: Setting<{ mode: string; seconds: number }> = {
  fallback: { mode: 'false', seconds: 0 },
  parse(line) {
    const [first, time] = wordsOf(line, 2);
    const mode = String(parseSwitch(first) ?? first).toLowerCase();
    if (time !== undefined && mode !== 'confirm') throw badValue(first, '"confirm", which alone takes a time');
    if (!['true', 'false', 'ask', 'confirm'].includes(mode)) return { mode: 'true', seconds: parseSeconds(first) };
    return { mode, seconds: parseSeconds(time ?? '0') };
  },
  show: ({ mode, seconds }) => (seconds === 0 ? mode : `${mode === 'confirm' ? 'confirm ' : ''}${seconds}`),
};

export const sendEnv: Setting<string[]> = {
  fallback: [],
  parse: (line) =>
    wordsOf(line).map((word) => {
      if (word.includes('=')) throw badValue(word, "a variable's name");
      return word;
    }),
  show: (patterns) => patterns,
  add(earlier = [], later) {
    let patterns = earlier;
    for (const word of later) {
      patterns = word.startsWith('-')
        ? patterns.filter((pattern) => !matchesPattern(pattern, word.slice(1)))
        : patterns.concat(word);
    }
    return patterns;
  },
};

export const setEnv: Setting<Record<string, string>> = {
  fallback: {},
  parse(line) {
    const variables = new Map<string, string>();
    for (const word of wordsOf(line)) {
      const [, name, value = ''] = /^([^=]*)=(.*)$/s.exec(word) ?? [];
      if (name === undefined) throw badValue(word, 'NAME=VALUE');
      if (!variables.has(name)) variables.set(name, value);
    }
    return Object.fromEntries(variables);
  },
  show: (variables) => Object.entries(variables).map((variable) => variable.join('=')),
};

/** Two words, of which the second repeats the first unless `second` is given. */
export function pair(fallback: string, separator: string, second?: string): Setting<string> {
  const parse = (line: Line): string => {
    const [one, other = second ?? one] = wordsOf(line, 2).join(separator).split(separator);
    return `${one}${separator}${other}`;
  };
  return { fallback, parse, show: String };
}

/** A forward is kept as -L, -R or -D would take it. `sides` is how many words its line may have. */
export function forwards(...sides: number[]): Setting<string[]> {
  const parse = (line: Line): string => {
    const spec = wordsOf(line, 2).join(':');
    if (!sides.includes(forwardSides(spec).length)) throw badValue(line.words.join(' '), `a ${line.keyword}`);
    return spec;
  };
  const show = (spec: string): string => {
    const [listen, target = sides.length > 1 ? '[socks]:0' : ''] = forwardSides(spec);
    return `${listen} ${target}`.trimEnd();
  };
  return repeated(parse, show);
}

/** Where a forward listens and where it leads, as `-G` writes them; nothing if it is malformed. */
function forwardSides(spec: string): string[] {
  const fields = Array.from(`${spec}:`.matchAll(/\[([^\]]*)\]:|([^:]*):/g), (field) => field[1] ?? field[2] ?? '');
  const isPath = (field = ''): boolean => field.includes('/');
  const side = ([first = '', port]: string[]): string => {
    if (port !== undefined) return `[${first}]:${parseNumber(port, 0, 65_535)}`;
    return isPath(first) ? first : String(parseNumber(first, 0, 65_535));
  };
  const targetFields = isPath(fields.at(-1)) && fields.length > 1 ? 1 : fields.length > 2 ? 2 : 0;
  const listen = fields.slice(0, fields.length - targetFields);
  if (listen.length > 2) return [];
  return targetFields === 0 ? [side(listen)] : [side(listen), side(fields.slice(-targetFields))];
}
