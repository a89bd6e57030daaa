import { lchownSync, lstatSync, readdirSync } from 'node:fs';
import { userInfo } from 'node:os';
import { Duplex, type Readable, type Writable } from 'node:stream';
import { describeCause, TshError } from '../../../core/base/errors.js';
import { quoted } from '../../../core/base/text.js';
import { isInherited } from '../../../core/nbd/descriptors.js';

const PARENT_CHECK_MS = 100;

/** Calls `gone` once this process has another parent. */
export function watchParent(parent: number, gone: () => void): void {
  const timer = setInterval(() => {
    if (process.ppid === parent) return;
    clearInterval(timer);
    gone();
  }, PARENT_CHECK_MS).unref();
}

/** The inherited descriptors that a command line names: `password=-3`, `socket-fd=4`, `/dev/fd/63`. */
export function descriptorsIn(words: string[]): number[] {
  const named = words.map((word) => Number(/(?:=-|fd=|\/(?:dev|proc\/self)\/fd\/)(\d{1,4})$/.exec(word)?.[1]));
  return named.filter((fd) => fd > 2 && isInherited(fd));
}

export interface Identity {
  uid?: number;
  gid?: number;
}

/** Finds out what -u and -g mean, and that we may become them, by trying them on. A user brings their own group. */
export function findIdentity(user: string | undefined, group: string | undefined): Identity {
  const posix = process as Required<typeof process>;
  const [ownUid, ownGid] = [posix.geteuid(), posix.getegid()];
  const identity: Identity = {};
  const tryOn = (what: string, name: string, set: (id: string | number) => void): void => {
    try {
      set(/^\d+$/.test(name) ? Number(name) : name);
    } catch (cause) {
      const unknown = (cause as { code?: string }).code === 'ERR_UNKNOWN_CREDENTIAL';
      throw new TshError(`change to ${what} ${quoted(name)}: ${unknown ? `no such ${what}` : describeCause(cause)}`);
    }
  };
  try {
    if (group !== undefined) tryOn('group', group, posix.setegid);
    if (user !== undefined) tryOn('user', user, posix.seteuid);
    if (user !== undefined) identity.uid = posix.geteuid();
    identity.gid = group === undefined ? primaryGroup() : posix.getegid();
    return identity;
  } finally {
    posix.seteuid(ownUid);
    posix.setegid(ownGid);
  }
}

function primaryGroup(): number {
  try {
    return userInfo().gid;
  } catch {
    throw new TshError('-u names a user who has no account', { hint: 'Give a group with -g too.' });
  }
}

/** `folders` go to the new user first. */
export function become({ uid, gid }: Identity, folders: string[]): void {
  const posix = process as Required<typeof process>;
  if (uid !== undefined) for (const folder of folders) giveAway(Buffer.from(folder), lstatSync(folder).dev, uid);
  if (gid !== undefined && posix.geteuid() === 0) posix.setgroups([gid]);
  if (gid !== undefined) posix.setgid(gid);
  if (uid !== undefined) posix.setuid(uid);
}

/** What a script has linked or mounted there is not the server's to give. A folder goes last, while it is still private. */
function giveAway(path: Buffer, device: number, uid: number): void {
  const stats = lstatSync(path);
  if (stats.dev !== device || (!stats.isDirectory() && stats.nlink > 1)) return;
  for (const name of stats.isDirectory() ? readdirSync(path, 'buffer') : [])
    giveAway(Buffer.concat([path, Buffer.from('/'), name]), device, uid);
  lchownSync(path, uid, -1);
}

/** Two streams as one. Duplex.from would call a write back while the buffer is still in use. */
export function joinStreams(input: Readable, output: Writable): Duplex {
  const joined = new Duplex({
    read: () => input.resume(),
    write: (bytes, _, done) => output.write(bytes, done),
  });
  input.on('data', (bytes) => joined.push(bytes) || input.pause());
  input.on('end', () => joined.push(null)).on('error', (error) => joined.destroy(error));
  return joined;
}
