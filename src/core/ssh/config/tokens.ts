import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { homedir, hostname, userInfo } from 'node:os';
import { LoginError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';

/** The value of each `%` token, by its letter. */
export type Tokens = Record<string, string>;

interface TokenSource {
  name: string;
  hostName: string;
  user: string;
  port: number;
  hostKeyAlias?: string;
  proxyJump?: string;
}

export function homeFolder(env: NodeJS.ProcessEnv): string {
  return env.HOME || homedir();
}

export function localUser(env: NodeJS.ProcessEnv): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under a number that has no account.
    return env.USER ?? env.LOGNAME ?? '';
  }
}

/** TOKENS in ssh_config(5). */
export function tokensFor(host: TokenSource, env: NodeJS.ProcessEnv): Tokens {
  const local = hostname();
  return {
    C: createHash('sha1').update(`${local}${host.hostName}${host.port}${host.user}`).digest('hex'),
    d: homeFolder(env),
    h: host.hostName,
    i: String(process.getuid?.() ?? 0),
    j: host.proxyJump ?? '',
    k: host.hostKeyAlias ?? host.name,
    L: local.replace(/\..*/, ''),
    l: local,
    n: host.name,
    p: String(host.port),
    r: host.user,
    u: localUser(env),
  };
}

function cannotExpand(text: string, cause: string): LoginError {
  return new LoginError(`expand ${quoted(text)}: ${cause}`);
}

/** Replaces `%` tokens and, given `env`, `${NAME}`. What is put in is not expanded again. */
export function expand(text: string, tokens: Tokens, env?: NodeJS.ProcessEnv): string {
  return text.replace(/%(.?)|\$\{([^}]*)\}/gs, (whole, letter?: string, variable = '') => {
    if (letter === undefined && !env) return whole.replace(variable, () => expand(variable, tokens));
    const value = letter === undefined ? env?.[variable] : letter === '%' ? '%' : tokens[letter];
    if (value !== undefined) return value;
    throw cannotExpand(text, letter === undefined ? `${variable} is not set` : `${whole} is no token here`);
  });
}

/**
 * Expands a command for a shell. A name that a shell would act on is refused, because no quoting is right for
 * every command: the token may stand inside quotes already, or be passed on to a second shell.
 */
export function expandCommand(command: string, tokens: Tokens): string {
  for (const [, letter = ''] of command.matchAll(/%(.)/gs)) {
    const name = 'hknr'.includes(letter) ? tokens[letter] : undefined;
    if (name !== undefined && !/^(?!-)[\p{L}\p{N}_@%+:,./-]*$/u.test(name)) {
      throw cannotExpand(command, `a shell would not take ${quoted(name)} as a plain name`);
    }
  }
  return expand(command, tokens);
}

/** `~/x` and `~user/x`. */
export function expandTilde(path: string, env: NodeJS.ProcessEnv): string {
  return path.replace(/^~([^/]*)/, (_, user: string) => {
    if (user === '') return homeFolder(env);
    const accounts = readFileSync('/etc/passwd', 'utf8').split('\n');
    const home = accounts.find((account) => account.startsWith(`${user}:`))?.split(':')[5];
    if (home === undefined && user !== localUser(env)) throw cannotExpand(path, 'no such user');
    return home ?? homeFolder(env);
  });
}

export function expandPath(path: string, tokens: Tokens, env: NodeJS.ProcessEnv): string {
  return expandTilde(expand(path, tokens, env), env);
}
