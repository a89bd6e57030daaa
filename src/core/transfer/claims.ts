// Files in the state folder that one process holds at a time. A claim is named KEY.TOKEN.PID, with PID 0 for
// none, so that taking one over is a single rename, which only one contender wins.
import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { errorCode } from '../base/errors.js';

const heldHere = new Set<string>();

export class Claim {
  private constructor(
    private readonly folder: string,
    readonly key: string,
    /** Random, and the same for the claim's whole life. */
    readonly token: string,
    private pid: number,
  ) {}

  /** The host's name is part of a key because a shared home folder sees other machines' processes. */
  static keyFor(...parts: unknown[]): string {
    return createHash('sha256')
      .update(JSON.stringify([hostname(), ...parts]))
      .digest('hex')
      .slice(0, 24);
  }

  static all(folder: string): Claim[] {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    return readdirSync(folder).flatMap((name) => {
      const [, key, token, pid] = /^(\w+)\.(\w+)\.(\d+)$/.exec(name) ?? [];
      return key && token ? new Claim(folder, key, token, Number(pid)) : [];
    });
  }

  static create(folder: string, key: string, content: string): Claim {
    const claim = new Claim(folder, key, newToken(), process.pid);
    writeFileSync(claim.path, content, { flag: 'wx', mode: 0o600 });
    heldHere.add(claim.token);
    return claim;
  }

  get path(): string {
    return this.pathFor(this.pid);
  }

  get held(): boolean {
    // In a container, each run may have the same process id.
    if (this.pid === 0 || this.pid === process.pid) return heldHere.has(this.token);
    try {
      return process.kill(this.pid, 0);
    } catch (error) {
      return errorCode(error) === 'EPERM';
    }
  }

  /** Returns whether it is ours now. */
  takeOver(): boolean {
    if (this.held || !this.handTo(process.pid)) return false;
    heldHere.add(this.token);
    return true;
  }

  release(): void {
    this.handTo(0);
    heldHere.delete(this.token);
  }

  delete(): void {
    rmSync(this.path, { force: true });
    heldHere.delete(this.token);
  }

  private handTo(pid: number): boolean {
    try {
      renameSync(this.path, this.pathFor(pid));
      this.pid = pid;
      return true;
    } catch {
      return false;
    }
  }

  private pathFor(pid: number): string {
    return join(this.folder, `${this.key}.${this.token}.${pid}`);
  }
}

export function newToken(): string {
  return randomBytes(8).toString('hex');
}
