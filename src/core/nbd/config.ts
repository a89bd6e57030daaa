import { describeCause, TshError, UsageError } from '../base/errors.js';
import { nearest, quoted } from '../base/text.js';
import type { ParamSpec, Params } from './params.js';
import type { Config, OtherParam, Plugin, ServerContext, Unit } from './plugin.js';

// nbdkit's rule for a key. Any other word is a bare value, so ./a=b and a URL with a query need no key.
const KEY_AND_VALUE = /^([a-z][\w.-]*)=(.*)$/is;

export function splitWord(word: string): OtherParam | undefined {
  const [, key, value = ''] = KEY_AND_VALUE.exec(word) ?? [];
  return key === undefined ? undefined : [key, value];
}

/** Hands each word to the outermost unit that knows its key. The result has a list for each filter, then the plugin. */
export function shareOutWords(words: string[], filters: Unit[], plugin: Plugin): OtherParam[][] {
  const units = [...filters, plugin];
  const shares = units.map((): OtherParam[] => []);
  for (const word of words) {
    const pair = splitWord(word);
    if (!pair && !plugin.main) throw new UsageError(`${plugin.name} takes KEY=VALUE, not ${quoted(word)}`);
    const [key, value] = pair ?? [plugin.main as string, word];
    const share = pair ? shares[units.findIndex((unit) => takes(unit, key))] : shares.at(-1);
    if (!share) throw unknownKey(key, units);
    // As when *.img matches two files: the client would get, and write to, only the last.
    if (
      !pair &&
      plugin.params?.[key] &&
      plugin.params[key].spec.presence !== 'repeated' &&
      share.some(([given]) => given === key)
    )
      throw new UsageError(`${plugin.name} takes one ${key}=, but a second value follows without a key`);
    share.push([key, value]);
  }
  for (const [i, unit] of units.entries()) checkRequired(unit, shares[i] ?? []);
  return shares;
}

export async function parseConfig(unit: Unit, given: OtherParam[], server: ServerContext): Promise<Config<Params>> {
  const values: Record<string, unknown> = {};
  const others: OtherParam[] = [];
  for (const [name, { spec }] of Object.entries(unit.params ?? {})) {
    values[name] = spec.presence === 'repeated' ? [] : spec.fallback;
  }
  for (const [key, text] of given) {
    const name = declaredName(unit, key) ?? '';
    const spec = unit.params?.[name]?.spec;
    if (!spec) others.push([key, text]);
    else if (spec.presence === 'repeated') (values[name] as unknown[]).push(await parseValue(spec, text, key, server));
    else values[name] = await parseValue(spec, text, key, server);
  }
  return { ...values, others };
}

/** A parser's own error is made to name the parameter. */
async function parseValue(spec: ParamSpec, text: string, key: string, server: ServerContext): Promise<unknown> {
  try {
    return await spec.parse(text, key, server);
  } catch (cause) {
    if (cause instanceof TshError || server.signal.aborted) throw cause;
    throw new UsageError(`${key}=: ${describeCause(cause)}`, { cause });
  }
}

function declaredName({ params = {} }: Unit, key: string): string | undefined {
  return Object.entries(params).find(([name, { spec }]) => name === key || spec.aliases.includes(key))?.[0];
}

function takes(unit: Unit, key: string): boolean {
  return declaredName(unit, key) !== undefined || (unit.others !== undefined && (unit.others.accepts?.(key) ?? true));
}

function checkRequired(unit: Unit, given: OtherParam[]): void {
  for (const [name, { spec }] of Object.entries(unit.params ?? {})) {
    if (spec.presence === 'required' && !given.some(([key]) => declaredName(unit, key) === name)) {
      throw new UsageError(`${unit.name} needs ${name}=${spec.value}`, { hint: `${name}: ${spec.help}.` });
    }
  }
}

function unknownKey(key: string, units: Unit[]): UsageError {
  const meant = nearest(
    key,
    units.flatMap(({ params = {} }) => Object.keys(params)),
  );
  return new UsageError(`unknown parameter ${quoted(key)} for ${units.map(({ name }) => name).join(', ')}`, {
    hint: meant ? `Did you mean ${meant}=?` : `See tsh nbd serve ${units.at(-1)?.name} --help.`,
  });
}
