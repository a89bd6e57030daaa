import { ignore } from '../../../core/base/async.js';
import type { SftpHost } from '../../../core/files/pool.js';
import { escapeGlob, unescapeGlob } from '../../../core/files/wildcards.js';
import { SETTING_NAMES, SETTINGS } from '../../../core/ssh/config/settings.js';
import type { Setting } from '../../../core/ssh/config/values.js';
import { withBrackets } from '../../../core/ssh/endpoint.js';
import type { Destination } from '../../../core/ssh/host.js';
import { hostNames } from '../../../core/ssh/host-names.js';
import type { Completes } from '../flags.js';
import { parseRemotePath } from '../remote-path.js';
import { type Candidate, lastItem, startingWith } from './candidates.js';
import { localPaths, programsOnPath } from './paths.js';

/** What the rest of the command line says of a value. */
export interface Context {
  env: NodeJS.ProcessEnv;
  configFile?: string;
  /** A host as this command would reach it, but with nobody to ask. */
  hostFor(destination: Destination): Promise<SftpHost>;
  remotePaths(typed: string, host: () => Promise<SftpHost>): Promise<Candidate[]>;
}

export async function completeValue(kind: Completes, typed: string, context: Context): Promise<Candidate[]> {
  const files = async (): Promise<Candidate[]> => (await localPaths(typed, context.env).catch(ignore)) ?? [];
  switch (kind) {
    case 'file':
      return files();
    case 'folder':
      return (await files()).filter(({ label }) => label.endsWith('/'));
    case 'program':
      return typed.includes('/') ? files() : programsOnPath(typed, context.env);
    case 'host':
      return hosts(typed, context, (name) => name);
    case 'hosts':
      return hosts(lastItem(typed), context, (name) => name);
    case 'ssh-option':
      return sshOption(typed, context);
    case 'host-or-remote':
      return (await remote(typed, context)) ?? hosts(typed, context, withBrackets);
    case 'local-or-remote':
      return (
        (await remote(typed, context)) ?? [
          // Such a name would be taken for a host's or a flag's, so it is offered only after ./
          ...(await files()).filter(({ rest }) => !/^-|^[^/:]+:/.test(typed + rest)),
          ...(await hosts(typed, context, (name) => `${withBrackets(name)}:`)),
        ]
      );
    default:
      return typeof kind === 'string' ? [] : startingWith(typed, kind);
  }
}

/** For a remote source, which is a pattern: unless it is escaped, `a[1]` would fetch `a1`. */
export function withPatterns(context: Context): Context {
  return {
    ...context,
    async remotePaths(typed, host) {
      const [, whole = '', dangling = ''] = /^((?:\\.|[^\\])*)(\\?)$/s.exec(typed) ?? [];
      return (await context.remotePaths(unescapeGlob(whole), host)).flatMap((candidate) => {
        const rest = escapeGlob(candidate.rest);
        return rest.startsWith(dangling) ? { ...candidate, rest: rest.slice(dangling.length) } : [];
      });
    },
  };
}

async function hosts(typed: string, context: Context, form: (name: string) => string): Promise<Candidate[]> {
  if (typed.includes('/')) return [];
  const names = await hostNames(context.configFile, context.env);
  return startingWith(typed.slice(typed.lastIndexOf('@') + 1), names.map(form));
}

/** Undefined if what is typed is not remote. The path of a URI is encoded, and is not completed. */
async function remote(typed: string, context: Context): Promise<Candidate[] | undefined> {
  if (/^[\w+]+:\/\//.test(typed)) return [];
  const place = parseRemotePath(typed);
  return place && context.remotePaths(place.path, () => context.hostFor(place.destination));
}

async function sshOption(typed: string, context: Context): Promise<Candidate[]> {
  const [, keyword, value = ''] = /^(\w+)[= ](.*)$/s.exec(typed) ?? [];
  if (keyword !== undefined) return settingValue(keyword, value, context);
  const capitalised = (name: string): string =>
    name.replace(/^(gssapi|pkcs|tcp|mac|(ca|ip)(?=[A-Z])|.)/, (start) => start.toUpperCase());
  const keywords = Object.keys(SETTINGS).map((name) => `${capitalised(name)}=`);
  return startingWith(typed, keywords, { anyCase: true });
}

/** The value of an option of ssh_config. */
export async function settingValue(keyword: string, typed: string, context: Context): Promise<Candidate[]> {
  const name = SETTING_NAMES.get(keyword.toLowerCase());
  if (!name) return [];
  if (name === 'proxyJump') return completeValue('hosts', typed, context);
  if (/(File|Path|Provider|Location|HostKeys|identityAgent)$/.test(name) && name !== 'updateHostKeys') {
    return completeValue('file', typed, context);
  }
  const { choices = [] }: Setting<unknown> = SETTINGS[name];
  return startingWith(lastItem(typed.replace(/^[-+^]/, '')), choices);
}
