import { fromBytes, toBytes } from '../../core/base/bytes.js';
import { UsageError } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';
import { checkDestination, parseDestination } from '../../core/ssh/destination.js';
import type { Destination } from '../../core/ssh/host.js';

export interface RemotePath {
  destination: Destination;
  path: string;
}

/**
 * `[user@]host:path`, or an scp:// or sftp:// URI, whose path starts at home unless it has a second slash.
 * Undefined for a local path: as in scp, one that starts with a colon or has a slash before its first colon.
 */
export function parseRemotePath(operand: string): RemotePath | undefined {
  const [, authority, encoded = ''] = /^(?:scp|sftp):\/\/([^/]*)\/?(.*)$/is.exec(operand) ?? [];
  if (authority !== undefined)
    return { destination: parseDestination(`ssh://${authority}`), path: decodePath(encoded, operand) };
  const [, user, bracketed, plain, path] = /^(?:([^:/]*)@)?(?:\[([^\]/]*)\]|([^:/[][^:/]*)):(.*)$/s.exec(operand) ?? [];
  const host = bracketed ?? plain;
  return host === undefined || path === undefined ? undefined : { destination: checkDestination({ host, user }), path };
}

function decodePath(encoded: string, uri: string): string {
  if (/%(?![\da-f]{2})|%00/i.test(encoded))
    throw new UsageError(`read URI ${quoted(uri)}: a % is not followed by the code of a character`);
  const parts = encoded.split(/%([\da-f]{2})/i);
  return fromBytes(Buffer.concat(parts.map((part, i) => (i % 2 ? Buffer.from(part, 'hex') : toBytes(part)))));
}
