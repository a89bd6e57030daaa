import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { nativePath } from '../../../base/bytes.js';
import { UsageError } from '../../../base/errors.js';
import { printable, quoted } from '../../../base/text.js';
import { expandPath, homeFolder, localUser, type Tokens, tokensFor } from '../../../ssh/config/tokens.js';
import type { Destination, Host, LoginOptions } from '../../../ssh/host.js';
import { hasLastingAnswer } from '../../../ssh/login/recall.js';
import type { Prompter } from '../../../ssh/prompter.js';
import { resolveHost } from '../../../ssh/resolve.js';
import type { ServerContext } from '../../plugin.js';

const SSH_PORT = 22;

export interface LoginParams extends Destination {
  compression?: boolean;
  config?: string;
  identity: string[];
  'known-hosts'?: string;
  password?: string;
  'ssh-option': string[];
  timeout?: number;
  'verify-remote-host': boolean;
}

/** Turns nbdkit's parameters into a login of tsh's. */
export async function findHost(params: LoginParams, { login, env }: ServerContext): Promise<Host> {
  const { host, user, port, config, identity, password } = params;
  const destination = { host, user, port };
  // To libssh %d is the SSH folder, and to OpenSSH the home.
  const pathWith = (tokens: Tokens, path: string): string =>
    expandPath(path, { ...tokens, d: join(homeFolder(env), '.ssh') }, env);
  const typed = tokensFor({ name: host, hostName: host, user: user ?? localUser(env), port: port ?? SSH_PORT }, env);
  const options: LoginOptions = {
    ...login,
    configFile: config === undefined ? undefined : config === '' ? 'none' : pathWith(typed, config),
    sshOptions: sshOptions(params),
    // Unverified, each login would give notice of a key that it has added to /dev/null.
    fallbackOptions: ['ServerAliveInterval=10', ...(params['verify-remote-host'] ? [] : ['LogLevel=ERROR'])],
    prompter: password === undefined ? login.prompter : withPassword(password, host, login.prompter),
  };
  const found = await resolveHost(destination, options);
  const knownHosts = params['known-hosts'];
  if (identity.length === 0 && knownHosts === undefined) return found;

  // These paths may hold what the config gives %h, %r and %p, so it is read again with them.
  const { tokens, identityFile, identitiesOnly, given } = found.config;
  const exists = (path: string): boolean => existsSync(nativePath(path));
  const keys = identity.map((path) => (path.startsWith('pkcs11:') ? path : pathWith(tokens, path)));
  const missing = keys.find((key) => !key.startsWith('pkcs11:') && !exists(key));
  if (missing !== undefined) throw new UsageError(`identity=: there is no file ${quoted(missing)}`);
  // nbdkit adds to the default keys, where ssh's -i replaces them.
  const defaults =
    given.has('identityFile') || identitiesOnly ? [] : identityFile.map((path) => pathWith(tokens, path));
  options.identityFiles = [...keys, ...defaults.filter(exists)];
  if (knownHosts !== undefined) {
    const word = pathWith(tokens, knownHosts).replaceAll('%', '%%').replace(/["\\]/g, '\\$&');
    options.sshOptions?.push(`UserKnownHostsFile="${word}"`);
  }
  return resolveHost(destination, options);
}

function sshOptions(params: LoginParams): string[] {
  const { compression, timeout } = params;
  const unverified = ['StrictHostKeyChecking=no', 'UserKnownHostsFile=/dev/null', 'GlobalKnownHostsFile=/dev/null'];
  return [
    ...(compression === undefined ? [] : [`Compression=${compression ? 'yes' : 'no'}`]),
    ...(timeout ? [`ConnectTimeout=${timeout}`] : []),
    ...(params['verify-remote-host'] ? [] : unverified),
    ...params['ssh-option'],
  ];
}

/**
 * Answers the host's first request for a password; the login remembers it if it works. Codes, passphrases and a
 * jump host's questions go to the person.
 */
function withPassword(password: string, host: string, person: Prompter | undefined): Prompter {
  const answered = new Set<string>();
  return {
    async ask(prompt, signal) {
      const wanted = ['password', 'keyboard-interactive'].includes(prompt.kind) && hasLastingAnswer(prompt);
      if (!wanted || prompt.host !== printable(host)) return person?.ask(prompt, signal);
      // A server may ask in both ways. Sending a wrong one again would only get the account locked.
      if (answered.has(prompt.kind)) return undefined;
      answered.add(prompt.kind);
      return [password];
    },
  };
}
