import { UsageError } from '../core/base/errors.js';
import { parseHostAndPort } from '../core/ssh/destination.js';
import type { Destination, Host, LoginOptions } from '../core/ssh/host.js';
import { PATIENCE } from '../core/ssh/patience.js';
import type { Prompter } from '../core/ssh/prompter.js';
import { resolveHost } from '../core/ssh/resolve.js';
import { asListener } from './calls.js';
import * as is from './checks.js';

const namedPolicy = is.oneOf('strict', 'ask', 'accept-new');
const isDestination = is.options<Destination>({ host: is.text, user: is.text, port: is.whole(1, 65_535) }, 'host');

export const LOGIN_SHAPE: is.Shape<Omit<LoginOptions, 'fallbackOptions' | 'fromProgram'>> = {
  configFile: is.text,
  identityFiles: is.listOf(is.text),
  sshOptions: is.listOf(is.text),
  transport: is.oneOf('builtin', 'openssh'),
  sshProgram: is.text,
  hostKeyPolicy: (name, value) => (typeof value === 'function' ? value : namedPolicy(name, value)),
  prompter: is.that('an object with an ask method', (value) => typeof Object(value).ask === 'function'),
  onEvent: is.callback,
  env: is.object,
};

export const isLogin: is.Check = is.options(LOGIN_SHAPE);

/** A program's options, which have been checked, as core takes them. */
export function forCore(login: LoginOptions = {}): LoginOptions {
  if (typeof login.hostKeyPolicy === 'function' && (login.transport === 'openssh' || login.sshProgram !== undefined))
    throw new UsageError('a function as hostKeyPolicy needs the builtin transport');
  const prompter = login.prompter && checked(login.prompter);
  return { ...login, prompter, onEvent: asListener(login.onEvent), fromProgram: true };
}

export function hostFor(destination: string | Destination, login: LoginOptions | undefined): Promise<Host> {
  const given =
    typeof destination === 'string' ? parseHostAndPort(destination) : isDestination('destination', destination);
  return resolveHost(given, { ...forCore(login), fallbackOptions: PATIENCE });
}

/** Logins that share a prompter share the keys that it unlocked, so each has one stand-in. */
const checkedPrompters = new WeakMap<Prompter, Prompter>();

/** A bare string would pass for a list, and its first letter for the password. */
function checked(prompter: Prompter): Prompter {
  const known = checkedPrompters.get(prompter);
  if (known) return known;
  const ask: Prompter['ask'] = async (prompt, signal) => {
    const answers = await prompter.ask(prompt, signal);
    if (answers === undefined) return undefined;
    const complete = Array.isArray(answers) && answers.length === prompt.questions.length;
    if (complete && answers.every((answer) => typeof answer === 'string')) return answers;
    throw new UsageError('a prompter must give a list with one string for each question, or undefined');
  };
  checkedPrompters.set(prompter, { ask });
  return checked(prompter);
}
