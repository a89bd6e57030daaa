import { execFile } from 'node:child_process';
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { connect, type NetConnectOpts } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { promisify } from 'node:util';
import { ignore } from '../base/async.js';
import { describeCause, TshError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { HostConfig } from './config/config.js';
import type { Channel, SessionOptions } from './connection.js';

const COOKIE_PROTOCOL = 'MIT-MAGIC-COOKIE-1';
const FIRST_PORT = 6000;
/** The X server's own clock for an untrusted cookie runs a little longer than ours, so that ours ends first. */
const EXPIRY_SLACK_SECONDS = 60;
const SETUP_HEADER_BYTES = 12;

interface Authority {
  protocol: string;
  cookie: Buffer;
}

/**
 * Shows remote X11 programs on the local display. The server is given a made-up cookie, which is swapped for the real
 * one in each connection, so nothing that the server has is of any use once the session is over.
 */
export class X11Forwarding {
  private readonly open = new Set<Promise<unknown>>();
  private readonly decoy: Buffer;

  private constructor(
    private readonly display: string,
    private readonly address: NetConnectOpts,
    private readonly real: Authority,
    private readonly expiresAt: number,
    private readonly warn: (text: string) => void,
  ) {
    this.decoy = randomBytes(real.cookie.length);
  }

  static async prepare(
    display: string,
    config: HostConfig,
    env: NodeJS.ProcessEnv,
    warn: (text: string) => void,
  ): Promise<X11Forwarding> {
    const address = displayAddress(display);
    const seconds = config.forwardX11Trusted ? 0 : config.forwardX11Timeout;
    const real = await findAuthority(display.replace(/^localhost:/, 'unix:'), config, env);
    return new X11Forwarding(display, address, real, seconds ? performance.now() + seconds * 1000 : Infinity, warn);
  }

  get request(): SessionOptions['x11'] {
    const screen = Number(/\.(\d+)$/.exec(this.display)?.[1] ?? 0);
    const cookie = this.decoy.toString('hex');
    return { protocol: this.real.protocol, cookie, screen, accept: (channel) => this.accept(channel) };
  }

  get clients(): number {
    return this.open.size;
  }

  /** Resolves once no program is left on the display. */
  async idle(): Promise<void> {
    while (this.open.size > 0) await Promise.all(this.open);
  }

  private accept(channel: Channel): void {
    const closed: Promise<unknown> = new Promise((resolve) => channel.on('close', resolve)).then(() =>
      this.open.delete(closed),
    );
    this.open.add(closed);
    let received = Buffer.alloc(0);
    const giveUp = (): void => void channel.destroy();
    const collect = (piece: Buffer): void => {
      received = Buffer.concat([received, piece]);
      const verdict = swapCookie(received, this.real, this.decoy);
      if (verdict === 'incomplete') return;
      channel.pause().off('data', collect).off('end', giveUp);
      if (verdict === 'swapped' && performance.now() < this.expiresAt) this.join(channel, received);
      else {
        this.warn(`X11 connection rejected: ${verdict === 'wrong' ? 'wrong cookie' : 'ForwardX11Timeout has passed'}`);
        giveUp();
      }
    };
    channel.on('data', collect).on('end', giveUp);
  }

  private join(channel: Channel, setup: Buffer): void {
    const socket = connect({ ...this.address, allowHalfOpen: true, noDelay: true });
    socket.on('error', (error) => {
      if (socket.bytesRead === 0) this.warn(`connect to display ${quoted(this.display)}: ${describeCause(error)}`);
    });
    socket.write(setup);
    pipeline(channel, socket, channel, ignore);
  }
}

/**
 * Puts the real cookie into a client's first message, if that holds the decoy. The message is a byte order, the
 * version, the two lengths, and then the protocol's name and the cookie, each padded to four bytes (X11, section 8).
 */
export function swapCookie(setup: Buffer, real: Authority, decoy: Buffer): 'incomplete' | 'wrong' | 'swapped' {
  if (setup.length < SETUP_HEADER_BYTES) return 'incomplete';
  const order = setup.toString('latin1', 0, 1);
  if (order !== 'B' && order !== 'l') return 'wrong';
  const length = (at: number): number => (order === 'B' ? setup.readUInt16BE(at) : setup.readUInt16LE(at));
  if (length(6) !== real.protocol.length || length(8) !== decoy.length) return 'wrong';
  const cookieAt = SETUP_HEADER_BYTES + Math.ceil(real.protocol.length / 4) * 4;
  if (setup.length < cookieAt + decoy.length) return 'incomplete';
  const protocol = setup.toString('latin1', SETUP_HEADER_BYTES, SETUP_HEADER_BYTES + real.protocol.length);
  const cookie = setup.subarray(cookieAt, cookieAt + decoy.length);
  if (protocol !== real.protocol || !timingSafeEqual(cookie, decoy)) return 'wrong';
  real.cookie.copy(cookie);
  return 'swapped';
}

/** `[HOST]:NUMBER[.SCREEN]`, or on macOS the path of a socket that ends so. */
function displayAddress(display: string): NetConnectOpts {
  const [, host, number] = /^(?!-)([\w.:/-]*):(\d{1,4})(?:\.\d{1,4})?$/.exec(display) ?? [];
  if (host === undefined) throw new TshError(`DISPLAY ${quoted(display)} is not the name of a display`);
  if (host.startsWith('/')) return { path: `${host}:${number}` };
  if (host === '' || host === 'unix') return { path: `/tmp/.X11-unix/X${Number(number)}` };
  return { host, port: FIRST_PORT + Number(number) };
}

async function findAuthority(display: string, config: HostConfig, env: NodeJS.ProcessEnv): Promise<Authority> {
  const xauth = (...args: string[]): Promise<{ stdout: string }> =>
    promisify(execFile)(config.xAuthLocation ?? 'xauth', args, { env });
  const list = async (...flags: string[]): Promise<Authority | undefined> => {
    const listed = await xauth(...flags, 'list', display).catch(ignore);
    const [, protocol, hex = ''] = /^\S+\s+(\S+)\s+((?:[\da-f]{2})+)$/m.exec(listed?.stdout ?? '') ?? [];
    return protocol === undefined ? undefined : { protocol, cookie: Buffer.from(hex, 'hex') };
  };
  // A display that has no cookie lets its owner in by other means, whatever is shown to it.
  if (config.forwardX11Trusted) return (await list()) ?? { protocol: COOKIE_PROTOCOL, cookie: randomBytes(16) };

  const folder = await mkdtemp(join(tmpdir(), 'tsh-'));
  try {
    const file = ['-f', join(folder, 'authority')];
    const seconds = config.forwardX11Timeout && Math.min(config.forwardX11Timeout + EXPIRY_SLACK_SECONDS, 2_000_000);
    await xauth(...file, 'generate', display, COOKIE_PROTOCOL, 'untrusted', 'timeout', String(seconds)).catch(ignore);
    const generated = await list(...file);
    if (generated) return generated;
    throw new TshError(`xauth could not make an untrusted cookie for ${quoted(display)}; -Y forwards a trusted one`);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
