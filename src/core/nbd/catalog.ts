import { closeSync, openSync, readSync, type Stats, statSync } from 'node:fs';
import { nativePath } from '../base/bytes.js';
import { UsageError } from '../base/errors.js';
import { nearest, quoted } from '../base/text.js';
import { withoutBrackets } from '../ssh/endpoint.js';
import { filters } from './filters/index.js';
import type { Filter, Plugin, PluginLoader, ServerContext } from './plugin.js';
import { plugins } from './plugins/index.js';

const MODULE = /\.[cm]?[jt]s$/;
// nbdkit takes the path of a plugin or filter in place of its name.
const NBDKIT_LIBRARY = /(?:^|\/)nbdkit-([\w-]+)-(?:plugin|filter)\.so$/;
// A #! line that starts this server, and does not name the sh plugin, heads a module.
const MODULE_SHEBANG = /\bnbd serve\b(?!.* sh\s*$)/;

const LANGUAGES = 'cc golang lua ocaml perl python ruby rust tcl';
const ONLY_IN_NBDKIT = {
  plugin:
    `${LANGUAGES} S3 cdi full guestfs info iso libvirt linuxdisk ondemand partitioning pattern random ` +
    'sparse-random split tmpdisk torrent vddk zero',
  filter:
    'blocksize blocksize-policy cacheextents checkwrite ddrescue exitlast exitwhen exportname ext2 extentlist fua ' +
    'limit luks multi-conn nocache noextents nofilter noparallel nozero pause protect rate scan swab truncate',
};

/** A built-in filter, or a user's module by its path. */
export async function findFilter(word: string, server?: ServerContext): Promise<Filter> {
  const name = NBDKIT_LIBRARY.exec(word)?.[1] ?? word;
  if (!MODULE.test(name) && !name.includes('/')) return (await lookUp('filter', filters, name)).default;
  const { loadUserUnit } = await import('./plugins/scripts/user-unit.js');
  return loadUserUnit('filter', name, server);
}

export async function findPlugin(name: string): Promise<Plugin | PluginLoader> {
  return (await lookUp('plugin', plugins, name)).default;
}

/** Spells out a short form: `disk.img` is `file file=disk.img`. A word that names a plugin stays as it is. */
export function expandShortForm(word: string): string[] {
  if (Object.hasOwn(plugins, word)) return [word];
  if (/^nbds?(\+\w+)?:\/\//i.test(word)) return ['nbd', `uri=${word}`];
  if (/^(https?|ftps?|ftpes|file):\/\//i.test(word)) return ['curl', `url=${word}`];
  const library = NBDKIT_LIBRARY.exec(word)?.[1];
  if (library) return [library];
  if (/^ssh:\/\//i.test(word)) return sshUriWords(word);
  const found = statIfThere(word);
  // It would otherwise pass for HOST:PATH. The rest is not repeated, because it may hold a password.
  const scheme = !found && /^(sftp|scp|s3|gs|smb|nfs|iscsi|rbd|rsync|tftp):\/\//i.exec(word)?.[1];
  if (scheme)
    throw new UsageError(`${scheme}:// is not supported`, { hint: 'For SSH, use HOST:PATH or ssh://HOST/PATH.' });
  const [, user, host, path] = (!found && /^(?:([^/:]+)@)?(\[[^/\]]+\]|[^/:@]+):(.*)$/s.exec(word)) || [];
  if (host) return ['ssh', `host=${withoutBrackets(host)}`, `path=${path}`, ...(user ? [`user=${user}`] : [])];
  if (MODULE.test(word)) return ['script', `script=${word}`];
  if (found?.isDirectory()) return ['file', `dir=${word}`];
  // Without the slash, a disk that happens to begin with #! could be run by mistake.
  const shebang = found && word.includes('/') && shebangOf(word, found);
  if (shebang) return [MODULE_SHEBANG.test(shebang) ? 'script' : 'sh', `script=${word}`];
  return found || /[./]/.test(word) ? ['file', `file=${word}`] : [word];
}

/** As in qemu, the path is absolute. */
function sshUriWords(uri: string): string[] {
  try {
    const { hostname, pathname, username, password, port, search, hash } = new URL(uri);
    if (password || search || hash) throw new Error();
    const parts = { host: withoutBrackets(hostname), path: pathname, user: username, port };
    return [
      'ssh',
      ...Object.entries(parts).flatMap(([key, text]) => (text ? `${key}=${decodeURIComponent(text)}` : [])),
    ];
  } catch {
    throw new UsageError('an SSH URI has the form ssh://[USER@]HOST[:PORT]/PATH');
  }
}

function lookUp<T>(kind: 'plugin' | 'filter', list: Record<string, () => Promise<T>>, name: string): Promise<T> {
  const load = Object.hasOwn(list, name) && list[name];
  if (load) return load();
  if (ONLY_IN_NBDKIT[kind].split(' ').includes(name)) throw onlyInNbdkit(kind, name);
  const meant = nearest(name, Object.keys(list));
  throw new UsageError(`unknown ${kind} ${quoted(name)}`, {
    hint: meant ? `Did you mean ${meant}?` : `The ${kind}s are ${Object.keys(list).join(', ')}.`,
  });
}

function onlyInNbdkit(kind: 'plugin' | 'filter', name: string): UsageError {
  const words = kind === 'plugin' ? name : `--filter=${name} PLUGIN`;
  const instead = LANGUAGES.split(' ').includes(name) ? 'Write the plugin in JavaScript or TypeScript, or put' : 'Put';
  return new UsageError(`nbdkit's ${kind} ${quoted(name)} is not part of tsh`, {
    hint: `${instead} nbdkit behind tsh: nbd command='nbdkit ${words} ...'`,
  });
}

function statIfThere(path: string): Stats | undefined {
  try {
    return statSync(nativePath(path));
  } catch {
    return undefined;
  }
}

/** The #! line of an executable file. */
function shebangOf(path: string, stats: Stats): string | undefined {
  if (!stats.isFile() || (stats.mode & 0o111) === 0) return undefined;
  const start = Buffer.alloc(256);
  const fd = openSync(nativePath(path), 'r');
  readSync(fd, start);
  closeSync(fd);
  return /^#!.*/.exec(start.toString('latin1'))?.[0];
}
