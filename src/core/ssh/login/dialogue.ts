// ssh2 does the key exchange, and frames and parses the messages of RFC 4252. Its own login loses partial success,
// skips certificates and FIDO keys, and spends round trips, so tsh takes those messages over. That is not ssh2's
// public interface: every login test fails if an upgrade moves it.
import type { Duplex } from 'node:stream';
import type { Algorithms, Client, NegotiatedAlgorithms, ParsedKey } from 'ssh2';
import Ssh2Client from 'ssh2/lib/client.js';
import { type Deferred, deferred } from '../../base/async.js';
import { KiB } from '../../base/bytes.js';
import { describeCause } from '../../base/errors.js';
import { printable } from '../../base/text.js';
import { version } from '../../base/version.js';
import { HOST_KEYS_REQUEST } from '../builtin/connection.js';
import { Ssh2Packets } from '../builtin/ssh2-internals.js';
import { encodeFields, encodeMessage, type Field } from '../channels/messages.js';
import type { SessionProof } from '../keys/agent.js';

const IGNORE = 2;
const USERAUTH_REQUEST = 50;
const INFO_RESPONSE = 61;
const MOST_UNREAD_REPLIES = 256;
const MOST_GREETING_BYTES = 64 * KiB;

export type Reply =
  | { type: 'success' }
  | { type: 'failure'; methods: string[]; partial: boolean }
  | { type: 'banner'; text: string }
  | { type: 'key-ok' }
  | { type: 'change-password'; text: string }
  | { type: 'questions'; name: string; instruction: string; prompts: { prompt: string; echo: boolean }[] };

interface Protocol {
  _handlers: object;
  /** The methods of the requests that await replies: message 60 means something else for each. */
  _authsQueue: string[];
  _kex: { sessionID: Buffer; _sig: Buffer };
}

/** The connection ended during the login. `reason` is the code of the server's DISCONNECT, if it sent one. */
export class Hangup extends Error {
  constructor(
    message: string,
    readonly reason?: number,
  ) {
    super(message);
  }
}

/** The exchange of messages with one server, from its greeting to the end of authentication. */
export class Dialogue {
  readonly client: Client = new Ssh2Client();
  /** Our version line is on its way. */
  readonly greeted: Promise<void> = new Promise((resolve) => setImmediate(resolve));
  /** The server has proved that it holds `hostKey`. Whether that key is the right one is for the caller to check. */
  readonly keysExchanged: Promise<SessionProof & { negotiated: NegotiatedAlgorithms }>;
  /** The server accepted the request for authentication, and so has named its signature algorithms if it ever will. */
  readonly serviceAccepted: Promise<void>;
  /** From server-sig-algs (RFC 8308, section 3.1). */
  signatureAlgorithms?: string[];
  /** The host's keys, if their announcement came on the heels of the login. */
  announcedHostKeys?: Buffer[];
  greeting: Buffer = Buffer.alloc(0);
  private readonly protocol: Protocol;
  private readonly packets: Ssh2Packets;
  private readonly replies: Reply[] = [];
  private arrival?: Deferred<void>;
  private finished = false;
  private compresses = false;
  private held: Buffer[] = [];

  constructor(
    private readonly socket: Duplex,
    private readonly user: string,
    algorithms: Algorithms,
    private readonly onHangup: (hangup: Hangup) => void,
  ) {
    let shown: { hostKey: Buffer; signature: Buffer } | undefined;
    // It runs again at each rekey, and must answer at once. Nothing secret is sent until the key has been checked.
    const hostVerifier = (hostKey: Buffer): boolean => {
      shown ??= { hostKey: Buffer.from(hostKey), signature: Buffer.from(this.protocol._kex._sig) };
      return shown.hostKey.equals(hostKey);
    };
    this.client.on('error', (error) => onHangup(new Hangup(printable(describeCause(error)))));
    socket.on('end', this.closed).on('close', this.closed);
    if (socket.destroyed) this.closed();
    const ident = `tsh_${version.replace(/[-\s]/g, '_')}`;
    this.client.connect({ sock: socket, username: user, algorithms, hostVerifier, ident, readyTimeout: 0 });
    socket.on('data', this.noteGreeting);
    this.protocol = (this.client as unknown as { _protocol: Protocol })._protocol;
    this.packets = new Ssh2Packets(this.client, socket, { bytes: 0, seconds: 0 });
    this.keysExchanged = new Promise((resolve) => {
      this.client.once('handshake', (negotiated) => {
        socket.off('data', this.noteGreeting);
        this.compresses = negotiated.cs.compress !== 'none';
        if (shown) resolve({ ...shown, sessionId: this.protocol._kex.sessionID, negotiated });
      });
    });
    this.client.on('handshake', this.flush);
    this.serviceAccepted = new Promise((accepted) => this.takeOverMessages(accepted));
  }

  /** `pipelined` says that the request before this one is still to be answered. */
  request(method: string, fields: Field[], pipelined: boolean): void {
    this.protocol._authsQueue = [...(pipelined ? this.protocol._authsQueue : []), method];
    this.send(this.encodeRequest(method, fields));
  }

  /** What a key signs to make this request (RFC 4252, section 7). */
  dataToSign(method: string, fields: Field[]): Buffer {
    return Buffer.concat([encodeFields([this.protocol._kex.sessionID]), this.encodeRequest(method, fields)]);
  }

  respond(answers: string[]): void {
    this.send(encodeMessage(INFO_RESPONSE, [answers.length, ...answers]));
  }

  /** Never settles if the connection ends first. */
  async next(): Promise<Reply> {
    for (;;) {
      const reply = this.replies.shift();
      if (reply) return reply;
      this.arrival = deferred();
      await this.arrival.promise;
    }
  }

  /** Leaves the client and its socket to a connection. */
  finish(): void {
    this.socket.off('end', this.closed).off('close', this.closed);
    this.client.off('handshake', this.flush);
    this.finished = true;
  }

  private encodeRequest(method: string, fields: Field[]): Buffer {
    return encodeMessage(USERAUTH_REQUEST, [this.user, 'ssh-connection', method, ...fields]);
  }

  private send(payload: Buffer): void {
    this.held.push(payload);
    this.flush();
  }

  /**
   * Until a session starts, sshd holds each reply back for TCP's acknowledgement of the one before, which our kernel
   * delays by 40 ms unless something is sent. With zlib@openssh.com, it could cross the start of compression.
   */
  private acknowledge(): void {
    if (!this.compresses) this.send(encodeMessage(IGNORE, ['']));
  }

  private readonly flush = (): void => {
    if (this.packets.paused || !this.socket.writable || this.socket.readableEnded) return;
    for (const payload of this.held.splice(0)) {
      const packet = this.packets.allocate(payload.length);
      packet.set(payload, this.packets.payloadStart);
      this.packets.send(packet);
    }
  };

  private takeOverMessages(serviceAccepted: () => void): void {
    Object.assign(this.protocol._handlers, {
      DISCONNECT: (_: unknown, reason: number, text: string) =>
        this.onHangup(new Hangup(`the server disconnected: ${printable(text) || `reason ${reason}`}`, reason)),
      SERVICE_ACCEPT: () => {
        this.acknowledge();
        serviceAccepted();
      },
      EXT_INFO: (_: unknown, extensions: { name: string; algs: string[] }[]) => {
        this.signatureAlgorithms ??= extensions.find(({ name }) => name === 'server-sig-algs')?.algs;
      },
      USERAUTH_SUCCESS: () => this.enqueue({ type: 'success' }),
      USERAUTH_FAILURE: (_: unknown, methods: string[], partial: boolean) =>
        this.enqueue({ type: 'failure', methods, partial }),
      USERAUTH_BANNER: (_: unknown, text: string) => this.enqueue({ type: 'banner', text }),
      USERAUTH_PK_OK: () => this.enqueue({ type: 'key-ok' }),
      USERAUTH_PASSWD_CHANGEREQ: (_: unknown, text: string) => this.enqueue({ type: 'change-password', text }),
      USERAUTH_INFO_REQUEST: (_: unknown, name: string, instruction: string, prompts: []) =>
        this.enqueue({ type: 'questions', name, instruction, prompts }),
      // ssh2 would have the server sign with each of its host keys, wanted or not, ahead of the first session.
      GLOBAL_REQUEST: (protocol: { requestFailure(): void }, name: string, wantReply: boolean, keys: ParsedKey[]) => {
        if (name === HOST_KEYS_REQUEST) this.announcedHostKeys = keys.map((key) => key.getPublicSSH());
        if (wantReply) protocol.requestFailure();
      },
    });
  }

  private enqueue(reply: Reply): void {
    if (this.finished) return;
    if (this.replies.push(reply) > MOST_UNREAD_REPLIES) this.onHangup(new Hangup('the server sends replies unasked'));
    this.arrival?.resolve();
  }

  private readonly closed = (): void =>
    this.onHangup(new Hangup(describeCause(this.socket.errored ?? 'the server closed the connection')));

  private readonly noteGreeting = (piece: Buffer): void => {
    if (this.greeting.length < MOST_GREETING_BYTES) this.greeting = Buffer.concat([this.greeting, piece]);
  };
}
