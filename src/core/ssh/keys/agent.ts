import type { KeyObject } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import { type Deferred, deferred } from '../../base/async.js';
import { KiB } from '../../base/bytes.js';
import { FieldReader } from '../../base/field-reader.js';
import { encodeFields, encodeMessage, type Field } from '../channels/messages.js';
import { toMpint } from './mpint.js';
import { type PublicKey, parsePublicKey } from './public-key.js';

// The agent protocol is draft-miller-ssh-agent; binding is in OpenSSH's PROTOCOL.agent.
const Message = { success: 6, list: 11, keys: 12, sign: 13, signature: 14, add: 17, addConstrained: 25, extension: 27 };
const Constraint = { lifetime: 1, confirm: 2 };
const SIGN_FLAGS: Record<string, number> = { 'rsa-sha2-256': 2, 'rsa-sha2-512': 4 };
const LARGEST_REPLY = 256 * KiB;

/** The proof of which server a session reached. An agent needs it for keys that are limited to some hosts. */
export interface SessionProof {
  hostKey: Buffer;
  sessionId: Buffer;
  signature: Buffer;
}

/** A connection to an ssh-agent. Requests reject with an Error that says why in a few words. */
export class Agent {
  private readonly socket: Socket;
  private readonly waiting: Deferred<Buffer>[] = [];
  private received: Buffer = Buffer.alloc(0);
  private failure?: Error;

  constructor(path: string) {
    this.socket = connect({ path, allowHalfOpen: true })
      .on('data', this.receive)
      .on('error', (error) => this.fail(error))
      .on('end', this.hungUp);
  }

  async list(): Promise<{ key: PublicKey; comment: string }[]> {
    const reply = await this.request(encodeMessage(Message.list, []), Message.keys);
    const keys = [];
    for (let count = reply.uint32(); count > 0; count--) {
      const [key, comment] = [parsePublicKey(reply.bytes()), reply.string()];
      if (key) keys.push({ key, comment });
    }
    return keys;
  }

  /** The whole signature, which for a FIDO key ends in flags and a counter. */
  async sign(key: PublicKey, data: Buffer, algorithm: string): Promise<Buffer> {
    const request = encodeMessage(Message.sign, [key.blob, data, SIGN_FLAGS[algorithm] ?? 0]);
    return (await this.request(request, Message.signature)).bytes();
  }

  /** An agent that does not know the extension refuses it, and goes on working. */
  async bind({ hostKey, sessionId, signature }: SessionProof, forwarding: boolean): Promise<void> {
    const fields = ['session-bind@openssh.com', hostKey, sessionId, signature, forwarding];
    await this.exchange(encodeMessage(Message.extension, fields));
  }

  /** `seconds` is how long the agent keeps it; 0 is for ever. */
  async add(key: KeyObject, publicKey: PublicKey, comment: string, seconds: number, confirm: boolean): Promise<void> {
    const constraints = [
      ...(seconds > 0 ? [encodeMessage(Constraint.lifetime, [seconds])] : []),
      ...(confirm ? [Buffer.of(Constraint.confirm)] : []),
    ];
    const type = Buffer.of(constraints.length > 0 ? Message.addConstrained : Message.add);
    const request = Buffer.concat([type, privateKeyFields(key, publicKey), encodeFields([comment]), ...constraints]);
    await this.request(request, Message.success);
  }

  /** Gives up the socket, for a forwarded channel to use. */
  detach(): Socket {
    return this.socket.pause().off('data', this.receive).off('end', this.hungUp);
  }

  close(): void {
    this.fail(new Error('the agent is no longer in use'));
  }

  private async request(message: Buffer, expected: number): Promise<FieldReader> {
    const reply = await this.exchange(message);
    if (reply[0] !== expected) throw new Error('the agent refused');
    return new FieldReader(reply.subarray(1));
  }

  private exchange(message: Buffer): Promise<Buffer> {
    if (this.failure) return Promise.reject(this.failure);
    const reply = deferred<Buffer>();
    this.waiting.push(reply);
    this.socket.write(encodeFields([message]));
    return reply.promise;
  }

  private readonly receive = (piece: Buffer): void => {
    this.received = Buffer.concat([this.received, piece]);
    while (this.received.length >= 4) {
      const end = 4 + this.received.readUInt32BE();
      if (end > 4 + LARGEST_REPLY) this.fail(new Error("the agent's reply is too long"));
      if (this.failure || this.received.length < end) return;
      this.waiting.shift()?.resolve(this.received.subarray(4, end));
      this.received = this.received.subarray(end);
    }
  };

  private readonly hungUp = (): void => this.fail(new Error('the agent hung up'));

  private fail(error: Error): void {
    this.failure ??= error;
    this.socket.destroy();
    for (const reply of this.waiting.splice(0)) reply.reject(error);
  }
}

function privateKeyFields(key: KeyObject, { blob, family }: PublicKey): Buffer {
  const jwk = key.export({ format: 'jwk' });
  const part = (name: string): Buffer => Buffer.from(String(jwk[name]), 'base64url');
  const number = (name: string): Field => toMpint(part(name));
  if (family === 'RSA') return encodeFields(['ssh-rsa', ...['n', 'e', 'd', 'qi', 'p', 'q'].map(number)]);
  const secret = family === 'ECDSA' ? number('d') : Buffer.concat([part('d'), part('x')]);
  return Buffer.concat([blob, encodeFields([secret])]);
}
