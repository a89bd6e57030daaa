import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { resolveHost } from '../../../../../src/core/ssh/resolve.js';
import { must, start, until } from '../../../../support/process.js';
import { scratchFolder } from '../../../../support/scratch.js';

/** Makes a key pair with ssh-keygen, and returns the private key's path. */
export async function makeKey(
  type = 'ed25519',
  { passphrase = '', flags = [], folder = scratchFolder(), env = {} } = {},
) {
  const path = join(folder, `id_${type}`);
  const size = type === 'rsa' && !flags.includes('-b') ? ['-b', '1024'] : [];
  await must('ssh-keygen', ['-q', '-a', '1', '-t', type, '-N', passphrase, '-f', path, ...size, ...flags], { env });
  return path;
}

/** `type base64`. */
export const publicLine = (key) => readFileSync(`${key}.pub`, 'utf8').trim().split(' ').slice(0, 2).join(' ');

export async function startAgent(keys = [], { flags = [], env = {} } = {}) {
  const path = join(scratchFolder(), 'agent');
  start('ssh-agent', ['-D', '-a', path, ...flags]);
  await until(() => existsSync(path));
  const add = (...args) => must('ssh-add', args, { env: { SSH_AUTH_SOCK: path, ...env } });
  if (keys.length > 0) await add(...keys);
  return { path, add };
}

/** A person who gives these answers in turn, one a question, and then declines. */
export function person(...answers) {
  const asked = [];
  const ask = async (prompt) => {
    asked.push(prompt);
    return answers.length < prompt.questions.length ? undefined : answers.splice(0, prompt.questions.length);
  };
  return { asked, ask };
}

/** Resolves a host and records its events. `options` are lines of ssh_config. */
export async function hostWith(destination, options, { env = {}, ...more } = {}) {
  const events = [];
  const host = await resolveHost(destination, {
    configFile: 'none',
    sshOptions: options,
    env: { ...process.env, ...env },
    onEvent: (event) => events.push(event),
    ...more,
  });
  const said = (type) => events.flatMap((event) => (event.type === type ? event.text : [])).join('\n');
  return Object.assign(host, { said });
}

/** A server from startSshd, with no key chosen. */
export function hostAt(sshd, options = [], more = {}) {
  const trust = [`UserKnownHostsFile=${sshd.knownHosts}`, 'GlobalKnownHostsFile=none'];
  return hostWith({ host: '127.0.0.1', port: sshd.port }, [...options, ...trust], more);
}

/** Logs in, proves the connection with a command, and says which transport it was. */
export async function logIn(host, options = {}) {
  const connection = await (await host).connect(options);
  try {
    const session = await connection.exec('echo in');
    session.stderr.resume();
    const output = await text(session);
    if (output !== 'in\n') throw new Error(`the command printed ${output}`);
    return connection.transport;
  } finally {
    connection.close();
  }
}

/** The error with which a login fails. */
export function refusal(host, options = {}) {
  return logIn(host, options).then(
    () => Promise.reject(new Error('the login succeeded')),
    (error) => error,
  );
}
