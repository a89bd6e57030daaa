import { createHmac, randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { MiB, nativePath } from '../../base/bytes.js';
import { utf16Encoding } from '../../base/text.js';
import { matchesHost } from '../config/patterns.js';
import { type PublicKey, parsePublicKeyLine } from './public-key.js';

export const LARGEST_KNOWN_HOSTS = 256 * MiB;

const LINE = /^\s*(?:(@revoked|@cert-authority)\s+)?([^\s#@]\S*)\s(.*)/;

/** A line of a known_hosts file (SSH_KNOWN_HOSTS FILE FORMAT in sshd(8)). */
export interface KnownKey {
  marker?: '@revoked' | '@cert-authority';
  key: PublicKey;
  file: string;
  line: number;
}

/** The lines of `text` that are about the host called `name`. A damaged line is passed over, as ssh does. */
export function findKnownKeys(text: string, name: string, file: string): KnownKey[] {
  const found: KnownKey[] = [];
  for (const [index, line] of text.split('\n').entries()) {
    const [, marker, names, rest = ''] = LINE.exec(line) ?? [];
    const key = names && namesHost(names, name) ? parsePublicKeyLine(rest) : undefined;
    if (key) found.push({ marker: marker as KnownKey['marker'], key, file, line: index + 1 });
  }
  return found;
}

/** The names and patterns of a file that are neither hashed nor revoked, without their ports. */
export function plainNames(text: string): string[] {
  return text.split('\n').flatMap((line) => {
    const [, marker, names] = LINE.exec(line) ?? [];
    if (!names || marker === '@revoked' || names.startsWith('|')) return [];
    return names.split(',').map((name) => name.replace(/^\[(.*)\]:\d+$/, '$1'));
  });
}

function namesHost(names: string, name: string): boolean {
  if (!names.startsWith('|')) return matchesHost(name, names);
  return names === hashedName(name, Buffer.from(names.split('|')[2] ?? '', 'base64'));
}

function hashedName(name: string, salt: Buffer): string {
  return `|1|${salt.toString('base64')}|${createHmac('sha1', salt).update(name).digest('base64')}`;
}

/** Appends one line in one write, in the file's own encoding, and ends an unfinished last line first. */
export function addKnownKey(file: string, name: string, key: PublicKey, hashed: boolean): void {
  const path = nativePath(file);
  if (!existsSync(path)) mkdirSync(nativePath(dirname(file)), { recursive: true, mode: 0o700 });
  const before = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
  const encoding = utf16Encoding(before);
  const encode = (text: string): Buffer => {
    const bytes = Buffer.from(text, encoding ? 'utf16le' : 'utf8');
    return encoding === 'utf-16be' ? bytes.swap16() : bytes;
  };
  const newline = encode('\n');
  const finished = before.length === 0 || before.subarray(-newline.length).equals(newline);
  const names = hashed ? hashedName(name, randomBytes(20)) : name;
  appendFileSync(path, encode(`${finished ? '' : '\n'}${names} ${key.type} ${key.blob.toString('base64')}\n`));
}
