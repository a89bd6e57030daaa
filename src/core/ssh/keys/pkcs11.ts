import { createHash, X509Certificate } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import type { PKCS11, Template } from 'pkcs11js';
import { ignore } from '../../base/async.js';
import type { Pkcs11Attribute, Pkcs11Uri } from './pkcs11-uri.js';
import { type PublicKey, publicKeyFromJwk } from './public-key.js';
import { encodeSignature, hashOf } from './signature.js';

// The numbers are from the PKCS#11 specification, version 3.0.
const Attribute = { class: 0, label: 3, value: 0x11, id: 0x102, modulus: 0x120, exponent: 0x122 };
const EcAttribute = { parameters: 0x180, point: 0x181 };
const ALWAYS_AUTHENTICATE = 0x202;
const Class = { certificate: 1, publicKey: 2, privateKey: 3 };
const Mechanism = { RSA: 1, ECDSA: 0x1041, ED25519: 0x1057 };
const TokenFlag = { loginRequired: 4, pinPad: 0x100, initialised: 0x400 };
const User = { ordinary: 1, forOneOperation: 2 };
const SERIAL_SESSION = 4;
const OS_LOCKING_OK = 2;
const MOST_OBJECTS = 256;

/** By their DER parameters, with the length of a point. */
const CURVES: Record<string, [name: string, pointBytes: number]> = {
  '06082a8648ce3d030107': ['P-256', 65],
  '06052b81040022': ['P-384', 97],
  '06052b81040023': ['P-521', 133],
  '06032b6570': ['Ed25519', 32],
  '130c656477617264733235353139': ['Ed25519', 32],
};

/** What precedes the digest in an RSA signature (RFC 8017, section 9.2). Not every token can hash by itself. */
const DIGEST_INFO: Record<string, string> = {
  sha1: '3021300906052b0e03021a05000414',
  sha256: '3031300d060960864801650304020105000420',
  sha512: '3051300d060960864801650304020305000440',
};

export interface TokenKey {
  key: PublicKey;
  label: string;
  /** What finds its private half. */
  selector: Template;
}

const modules = new Map<string, { library: PKCS11; tokens: Map<string, Token> }>();

/** The tokens that a module has now. A module is loaded once, and a token stays logged in while the process lives. */
export function tokensOf(Library: new () => PKCS11, path: string): Token[] {
  const name = existsSync(path) ? realpathSync(path) : path;
  const module = modules.get(name) ?? { library: new Library(), tokens: new Map<string, Token>() };
  const { library, tokens } = module;
  if (!modules.has(name)) {
    library.load(name);
    library.C_Initialize({ flags: OS_LOCKING_OK });
    modules.set(name, module);
  }
  const slots = library
    .C_GetSlotList(true)
    .filter((slot) => library.C_GetTokenInfo(slot).flags & TokenFlag.initialised);
  return slots.map((slot) => {
    const known = tokens.get(slot.toString('hex'));
    const token = known?.present ? known : new Token(library, slot);
    tokens.set(slot.toString('hex'), token);
    return token;
  });
}

export class Token {
  readonly label: string;
  /** Whether the PIN is typed on the reader itself. */
  readonly hasPinPad: boolean;
  loggedIn: boolean;
  private readonly facts: Partial<Record<Pkcs11Attribute, string>>;
  private readonly session: Buffer;
  private readonly refusedPins = new Set<string>();
  private pin?: string;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly library: PKCS11,
    slot: Buffer,
  ) {
    const [token, reader, module] = [library.C_GetTokenInfo(slot), library.C_GetSlotInfo(slot), library.C_GetInfo()];
    this.label = token.label.trimEnd();
    this.hasPinPad = (token.flags & TokenFlag.pinPad) !== 0;
    this.loggedIn = (token.flags & TokenFlag.loginRequired) === 0;
    this.facts = {
      token: token.label,
      manufacturer: token.manufacturerID,
      serial: token.serialNumber,
      model: token.model,
      'library-manufacturer': module.manufacturerID,
      'library-description': module.libraryDescription,
      'library-version': `${module.libraryVersion.major}.${module.libraryVersion.minor}`,
      'slot-manufacturer': reader.manufacturerID,
      'slot-description': reader.slotDescription,
      'slot-id': String(slot.readUInt32LE()),
    };
    this.session = library.C_OpenSession(slot, SERIAL_SESSION);
  }

  /** False once it has been taken out, even if it was put back. */
  get present(): boolean {
    try {
      return Boolean(this.library.C_GetSessionInfo(this.session));
    } catch {
      return false;
    }
  }

  matches(uri: Pkcs11Uri): boolean {
    return Object.entries(this.facts).every(([name, fact]) => {
      const wanted = uri[name as Pkcs11Attribute]?.toString();
      return wanted === undefined || [wanted, `${wanted}.0`].includes(fact.trimEnd());
    });
  }

  /** A session does one thing at a time, and a person is asked for its PIN once. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const turn = this.queue.then(work);
    this.queue = turn.catch(ignore);
    return turn;
  }

  /** A token locks after a few wrong PINs, so none is tried twice. */
  logIn(pin: string | undefined): void {
    if (this.refusedPins.has(pin ?? '')) throw new Error('CKR_PIN_INCORRECT');
    try {
      this.library.C_Login(this.session, User.ordinary, pin);
    } catch (error) {
      if (pin !== undefined) this.refusedPins.add(pin);
      throw error;
    }
    this.pin = pin;
    this.loggedIn = true;
  }

  /** The keys that the URI names, by their public half, their certificate or, once logged in, their private half. */
  keys({ object, id }: Pkcs11Uri): TokenKey[] {
    const named = [
      ...(object ? [{ type: Attribute.label, value: object }] : []),
      ...(id ? [{ type: Attribute.id, value: id }] : []),
    ];
    const visible = (template: Template): Buffer[] =>
      [Class.publicKey, Class.certificate].flatMap((kind) => this.find(kind, template));
    const hidden = this.find(Class.privateKey, named).flatMap((handle) => [...visible(this.selector(handle)), handle]);
    const found = [...visible(named), ...hidden].flatMap((handle) => {
      const key = this.publicKey(handle);
      const label = this.read(handle, Attribute.label)?.toString() ?? '';
      return key ? { key, label, selector: this.selector(handle) } : [];
    });
    return found.filter(({ key }, index) => found.findIndex((other) => other.key.blob.equals(key.blob)) === index);
  }

  async sign({ key, selector }: TokenKey, data: Buffer, algorithm: string): Promise<Buffer> {
    const [handle] = this.find(Class.privateKey, selector);
    if (!handle) throw new Error('the token does not hold its private key');
    const hash = hashOf(algorithm);
    const digest = hash ? createHash(hash).update(data).digest() : data;
    const prefix = Buffer.from((key.family === 'RSA' && DIGEST_INFO[hash ?? '']) || '', 'hex');
    const wantsPinAgain = this.read(handle, ALWAYS_AUTHENTICATE)?.[0];
    this.library.C_SignInit(this.session, { mechanism: Mechanism[key.family as keyof typeof Mechanism] }, handle);
    if (wantsPinAgain) this.library.C_Login(this.session, User.forOneOperation, this.pin);
    const signature = await this.library.C_SignAsync(this.session, Buffer.concat([prefix, digest]), Buffer.alloc(2048));
    return encodeSignature(algorithm, signature);
  }

  private selector(handle: Buffer): Template {
    const type = this.read(handle, Attribute.id) ? Attribute.id : Attribute.label;
    return [{ type, value: this.read(handle, type) ?? Buffer.alloc(0) }];
  }

  private publicKey(handle: Buffer): PublicKey | undefined {
    const [n, e] = [Attribute.modulus, Attribute.exponent].map((type) =>
      this.read(handle, type)?.toString('base64url'),
    );
    if (n && e) return publicKeyFromJwk({ kty: 'RSA', n, e });
    const [crv, size = 0] = CURVES[this.read(handle, EcAttribute.parameters)?.toString('hex') ?? ''] ?? [];
    // Most tokens wrap the point in a DER string, and some do not.
    const point = this.read(handle, EcAttribute.point)?.subarray(-size);
    if (crv === 'Ed25519' && point) return publicKeyFromJwk({ crv, x: point.toString('base64url') });
    if (crv && point) {
      const middle = (size + 1) / 2;
      return publicKeyFromJwk({
        crv,
        x: point.toString('base64url', 1, middle),
        y: point.toString('base64url', middle),
      });
    }
    try {
      if (this.read(handle, Attribute.class)?.[0] !== Class.certificate) return undefined;
      const certificate = new X509Certificate(this.read(handle, Attribute.value) ?? '');
      return publicKeyFromJwk(certificate.publicKey.export({ format: 'jwk' }));
    } catch {
      return undefined;
    }
  }

  private find(kind: number, template: Template): Buffer[] {
    this.library.C_FindObjectsInit(this.session, [{ type: Attribute.class, value: kind }, ...template]);
    try {
      return this.library.C_FindObjects(this.session, MOST_OBJECTS);
    } finally {
      this.library.C_FindObjectsFinal(this.session);
    }
  }

  /** Undefined if the object has no such attribute, or an empty one. */
  private read(handle: Buffer, type: number): Buffer | undefined {
    try {
      const value = this.library.C_GetAttributeValue(this.session, handle, [{ type }])[0]?.value;
      return value?.length ? value : undefined;
    } catch {
      return undefined;
    }
  }
}
