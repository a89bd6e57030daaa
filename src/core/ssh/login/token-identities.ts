import { existsSync } from 'node:fs';
import type { PKCS11 } from 'pkcs11js';
import { abortable, ignore } from '../../base/async.js';
import { KiB } from '../../base/bytes.js';
import { describeCause, LoginError, TshError } from '../../base/errors.js';
import { printable, quoted } from '../../base/text.js';
import { expandGlob, readTextFile } from '../config/files.js';
import { expandTilde } from '../config/tokens.js';
import { type Token, type TokenKey, tokensOf } from '../keys/pkcs11.js';
import { type Pkcs11Uri, parsePkcs11Uri, withoutPin } from '../keys/pkcs11-uri.js';
import { type Attempt, askHidden, HUMAN_DELAY_MS, NeedsOpenSsh } from './attempt.js';
import { type Identity, UnusableKey } from './identity.js';

/** Where distributions register PKCS#11 modules (pkcs11.conf(5)). */
const REGISTRIES = ['~/.config/pkcs11/modules', '/etc/pkcs11/modules', '/usr/share/p11-kit/modules'];
const MODULE_FOLDERS = ['/usr/lib/*/pkcs11', '/usr/lib*/pkcs11'];

type Complain = (name: string, cause: string) => void;

/** The one key that each URI names; with no URI, every key of the PKCS11Provider. */
export async function tokenIdentities(attempt: Attempt, uris: string[], complain: Complain): Promise<Identity[]> {
  const { config } = attempt;
  const binding = await import('pkcs11js').catch(ignore);
  if (!binding && uris.length === 0) throw new NeedsOpenSsh(config.name, 'PKCS#11, without the package pkcs11js');
  const identities: Identity[] = [];
  for (const text of uris.length > 0 ? uris : [undefined]) {
    const name = text === undefined ? (config.pkcs11Provider ?? '') : withoutPin(text);
    try {
      if (!binding) throw new Error('the optional package pkcs11js is not installed');
      const found = await findKeys(attempt, binding.default.PKCS11, parsePkcs11Uri(text ?? 'pkcs11:'));
      if (found.length === 0) throw new Error('no token has such a key');
      if (found.length > 1 && text !== undefined) {
        throw new LoginError(`use key ${quoted(name)}: it matches ${found.length} keys`, {
          hint: `Name one with token= and object= or id=: ${found.map(({ label }) => label).join(', ')}`,
        });
      }
      identities.push(...found);
    } catch (error) {
      attempt.signal.throwIfAborted();
      if (error instanceof TshError) throw error;
      complain(name, describeTokenError(error));
    }
  }
  return identities;
}

async function findKeys(attempt: Attempt, Library: new () => PKCS11, uri: Pkcs11Uri): Promise<Identity[]> {
  const named = uri['module-path']?.toString() ?? (uri['module-name'] ? undefined : attempt.config.pkcs11Provider);
  const modules = named ? [expandTilde(named, attempt.env)] : await registeredModules(attempt.env, uri);
  if (modules.length === 0) throw new Error('no module is registered; name one with module-path= or PKCS11Provider');
  const loaded = modules.flatMap((path) => {
    try {
      return tokensOf(Library, path);
    } catch (error) {
      if (named) throw error;
      attempt.report('debug', `load ${printable(path)}: ${describeTokenError(error)}`);
      return [];
    }
  });
  const tokens = [...new Set(loaded)].filter((token) => token.matches(uri));
  const list = async (token: Token): Promise<Identity[]> =>
    token.keys(uri).map((key) => tokenIdentity(attempt, token, key, uri));
  const found = (await Promise.all(tokens.map((token) => token.inTurn(() => list(token))))).flat();
  // Some tokens show nothing before the PIN. It is asked for only if it is clear which token is meant.
  const [only, ...others] = tokens;
  if (found.length > 0 || !only || others.length > 0) return found;
  await unlock(attempt, only, uri);
  return only.inTurn(() => list(only));
}

async function registeredModules(env: NodeJS.ProcessEnv, uri: Pkcs11Uri): Promise<string[]> {
  const wanted = uri['module-name']?.toString();
  const expandAll = async (patterns: string[]): Promise<string[]> =>
    (await Promise.all(patterns.map(expandGlob))).flat().filter((path) => existsSync(path));
  const modules: string[] = [];
  for (const file of await expandAll(REGISTRIES.map((folder) => `${expandTilde(folder, env)}/*.module`))) {
    const path = /^module:[ \t]*(\S+)/m.exec(readTextFile(file).text)?.[1];
    const names = [file, path ?? ''].map((name) => name.replace(/^.*\/|\.\w+$/g, ''));
    if (!path || (wanted && !names.some((name) => name === wanted || name === `lib${wanted}`))) continue;
    const candidates = path.startsWith('/') ? [path] : MODULE_FOLDERS.map((folder) => `${folder}/${path}`);
    modules.push(...(await expandAll(candidates)).slice(0, 1));
  }
  return modules;
}

function tokenIdentity(attempt: Attempt, token: Token, key: TokenKey, uri: Pkcs11Uri): Identity {
  const unusable = (error: unknown): never => {
    attempt.signal.throwIfAborted();
    throw new UnusableKey(describeTokenError(error));
  };
  return {
    label: printable(`pkcs11:token=${token.label};object=${key.label}`),
    key: key.key,
    ready: token.loggedIn && attempt.trail.steps.some((step) => step.key?.equals(key.key.blob)),
    unlock: () => unlock(attempt, token, uri).then(() => key.key, unusable),
    sign: (data, algorithm) =>
      token.inTurn(async () => {
        const began = performance.now();
        const signature = await token.sign(key, data, algorithm).catch(unusable);
        if (performance.now() - began > HUMAN_DELAY_MS) attempt.neededPerson();
        return signature;
      }),
  };
}

function unlock(attempt: Attempt, token: Token, uri: Pkcs11Uri): Promise<void> {
  const turn = token.inTurn(async () => {
    if (token.loggedIn) return;
    const label = printable(token.label);
    if (token.hasPinPad && !attempt.extra) {
      attempt.report('instruction', `Enter the PIN for '${label}' on its reader.`);
      return token.logIn(undefined);
    }
    const source = uri['pin-source']?.toString().replace(/^file:(\/\/)?/, '');
    const given = source ? readTextFile(source, KiB).text.split('\n')[0] : uri['pin-value']?.toString();
    const pin = given ?? (await askHidden(attempt, 'pin', `Enter PIN for '${label}': `));
    if (!pin) throw new Error('no PIN was given for it');
    token.logIn(pin);
  });
  return abortable(turn, attempt.signal);
}

/** CKR_PIN_INCORRECT becomes "PIN incorrect". */
function describeTokenError(error: unknown): string {
  const words = (_: string, name: string): string =>
    name
      .toLowerCase()
      .replaceAll('_', ' ')
      .replace(/\bpin\b/, 'PIN');
  return printable(describeCause(error).replace(/^CKR_(\w+)$/, words));
}
