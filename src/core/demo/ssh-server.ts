import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import ssh2, { type AuthContext, type Connection, type ParsedKey, type ServerChannel } from 'ssh2';
import { ignore } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { type LinkShape, LongLink } from './long-link.js';
import { SftpServer } from './sftp-server.js';

/** OpenSSH's, and ssh2's. */
const CHANNEL_WINDOW = 2 * MiB;

interface ChannelInternals {
  incoming: { window: number };
  outgoing: { id: number; state: string };
  _client: { _protocol: { channelWindowAdjust(id: number, bytes: number): void } };
}

/** All that it takes to log in. The keys are in OpenSSH's formats. */
export interface ServerAccess {
  port: number;
  hostKey: string;
  privateKey: string;
}

/** Serves `root` over SFTP on a free loopback port, to the holder of a key made for the occasion. */
export async function startSshServer(root: string, shape: LinkShape): Promise<ServerAccess> {
  const [hostKeys, userKeys] = [newKeys(), newKeys()];
  const ssh = new ssh2.Server({ hostKeys: [hostKeys.private] }, (client) => serve(client, userKeys.parsed, root));
  const link = new LongLink(shape);
  const listener = createServer({ noDelay: true }, (socket) => ssh.injectSocket(link.carry(socket) as Socket));
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  return { port: (listener.address() as AddressInfo).port, hostKey: hostKeys.public, privateKey: userKeys.private };
}

function newKeys(): { private: string; public: string; parsed: ParsedKey } {
  const keys = ssh2.utils.generateKeyPairSync('ed25519');
  const parsed = ssh2.utils.parseKey(keys.private);
  // ssh2 drops a key's leading zero byte, and then cannot read it.
  return parsed instanceof Error ? newKeys() : { ...keys, parsed };
}

function serve(client: Connection, userKey: ParsedKey, root: string): void {
  client.on('error', ignore);
  client.on('authentication', (attempt) =>
    holds(attempt, userKey) ? attempt.accept() : attempt.reject(['publickey']),
  );
  client.on('session', (acceptSession) => {
    acceptSession().on('subsystem', (accept, reject, { name }) => {
      if (name === 'sftp') serveSftp(accept(), root);
      else reject?.();
    });
  });
}

function serveSftp(channel: ServerChannel, root: string): void {
  new SftpServer(channel, root);
  channel.on('data', () => refillWindow(channel as unknown as ChannelInternals));
  channel.on('end', () => {
    channel.exit(0);
    channel.end();
  });
}

/** ssh2 waits until half of a window is used, which halves a channel's speed. OpenSSH refills it every few packets. */
function refillWindow({ incoming, outgoing, _client }: ChannelInternals): void {
  const used = CHANNEL_WINDOW - incoming.window;
  if (used < CHANNEL_WINDOW / 16 || outgoing.state !== 'open') return;
  incoming.window = CHANNEL_WINDOW;
  _client._protocol.channelWindowAdjust(outgoing.id, used);
}

function holds(attempt: AuthContext, key: ParsedKey): boolean {
  if (attempt.method !== 'publickey' || !attempt.key.data.equals(key.getPublicSSH())) return false;
  // Without a signature, the client only asks whether this key would do (RFC 4252, section 7).
  return !attempt.signature || key.verify(attempt.blob as Buffer, attempt.signature, attempt.hashAlgo) === true;
}
