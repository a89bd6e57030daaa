import { toBytes } from '../../base/bytes.js';
import { ifRefused } from '../../files/file-system.js';
import { joinPath } from '../../files/paths.js';
import { kindOf } from '../../sftp/attributes.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { byName, lookUpOwners, readFolder } from '../entries.js';
import type { ListedEntry } from '../frontend.js';
import type { Match } from '../side.js';

type Entry = ListedEntry & { path: string };

interface Found {
  entries: Entry[];
  nameRoom: number;
}

const ORDERS: Record<string, (a: Entry, b: Entry) => number> = {
  S: (a, b) => (b.attributes.size ?? 0) - (a.attributes.size ?? 0),
  t: (a, b) => (b.attributes.mtime ?? 0) - (a.attributes.mtime ?? 0),
  f: () => 0,
};

export const ls: ShellCommand = {
  names: ['ls', 'dir'],
  usage: '[-1afhlnrSt] [PATH]',
  summary: 'List a folder, or what a pattern matches',
  flags: '1afhlnrSt',
  operands: ['remote'],
  async run(call) {
    const { entries, nameRoom } = await find(call);
    const order = ORDERS[call.lastOf('Stf') ?? ''] ?? byName;
    entries.sort(call.has('r') ? (a, b) => order(b, a) : order);
    const view = call.lastOf('1ln');
    const style = view === undefined ? 'columns' : view === '1' ? 'lines' : 'long';
    if (style === 'long' && entries.length > 0) await Promise.all([addOwners(call, entries), addLinks(call, entries)]);
    call.frontend.list({ entries, style, scaledSizes: call.has('h'), nameRoom });
  },
};

async function find(call: Call): Promise<Found> {
  const { remote } = call;
  const [word] = call.given.operands;
  if (!word?.text) return inFolder(call, remote.folder, '');
  const matches = await remote.matches('list', word, { braces: true });
  const marked = (await Promise.all(matches.map((match) => remote.followed(match)))).map(
    ({ path, attributes }): Match => ({
      path: kindOf(attributes) === 'folder' ? joinPath(path, '') : path,
      attributes,
    }),
  );
  const [first] = marked;
  if (marked.length === 1 && first?.path.endsWith('/'))
    return inFolder(call, first.path, remote.shown(first.path, word));
  return {
    entries: marked.map((match) => ({ ...match, name: remote.shown(match.path, word) })),
    nameRoom: longest(marked.map(({ path }) => path)),
  };
}

async function inFolder(call: Call, folder: string, prefix: string): Promise<Found> {
  const listed = (await readFolder(call, folder)).filter(({ name }) => call.has('a') || !name.startsWith('.'));
  const entries = listed.map((entry) => ({ ...entry, name: prefix + entry.name, path: joinPath(folder, entry.name) }));
  return { entries, nameRoom: longest(entries.map(({ name }) => name)) };
}

function longest(names: string[]): number {
  return names.reduce((most, name) => Math.max(most, toBytes(name).length), 0);
}

async function addOwners(call: Call, entries: Entry[]): Promise<void> {
  const all = entries.map(({ attributes }) => attributes);
  const owners = call.has('n') ? undefined : await lookUpOwners(call, all);
  for (const entry of entries) {
    entry.owner = owners?.owner(entry.attributes);
    entry.group = owners?.group(entry.attributes);
    if (owners || call.has('nh')) entry.longName = undefined;
  }
}

/** Only for a person: sftp's own format has no place for where a link leads. */
async function addLinks(call: Call, entries: Entry[]): Promise<void> {
  const links = call.frontend.interactive ? entries.filter(({ attributes }) => kindOf(attributes) === 'link') : [];
  await call.each(links, async (link) => {
    link.linkTarget = await call.remote.files.readlink(link.path).catch(ifRefused);
  });
}
