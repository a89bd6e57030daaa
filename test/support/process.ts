import { spawn } from 'node:child_process';
import { connect, createServer } from 'node:net';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { onCleanUp } from './scratch.js';

export const TSH = resolve('bin/tsh');

/** Starts a program with no controlling terminal. It and its children are killed at clean-up. */
export function start(command, args = [], { input = undefined, env = {}, ...options } = {}) {
  const child = spawn(command, args, { detached: true, env: { ...process.env, ...env }, ...options });
  const out = [];
  const err = [];
  child.stdout?.on('data', (piece) => out.push(piece));
  child.stderr?.on('data', (piece) => err.push(piece));
  child.stdin?.on('error', () => {});
  if (input !== undefined) child.stdin?.end(input);
  const stdout = () => Buffer.concat(out).toString();
  const stderr = () => Buffer.concat(err).toString();
  let running = true;
  const done = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (status, signal) => {
      running = false;
      resolve({ status, signal, stdout: stdout(), stderr: stderr(), bytes: Buffer.concat(out) });
    });
  });
  /** Signals its whole process group, as a terminal does. */
  const kill = (signal = 'SIGKILL') => {
    try {
      if (running) process.kill(-child.pid, signal);
    } catch {
      // The group has gone already.
    }
  };
  onCleanUp(() => kill());
  return { child, done, stdout, stderr, kill };
}

/** Runs a program to its end: `{ status, signal, stdout, stderr, bytes }`. */
export function run(command, args = [], options = {}) {
  return start(command, args, { input: '', ...options }).done;
}

/** Runs a program that must succeed, and returns its output. */
export async function must(command, args = [], options = {}) {
  const { status, stdout, stderr } = await run(command, args, options);
  if (status !== 0) throw new Error(`${command} ${args.join(' ')}: status ${status}\n${stderr}`);
  return stdout;
}

export const tsh = (args, options = {}) => run(TSH, args, options);
export const startTsh = (args, options = {}) => start(TSH, args, options);

/** Polls until `check` gives something true, and returns it. */
export async function until(check, what = () => String(check), timeoutMs = 45_000) {
  for (const end = Date.now() + timeoutMs; Date.now() < end; ) {
    const began = Date.now();
    const result = await check();
    if (result) return result;
    // A check that runs a program must leave the CPU to what it waits for.
    await sleep(Math.min(20 + 3 * (Date.now() - began), 120));
  }
  throw new Error(`gave up waiting for ${typeof what === 'function' ? await what() : what}`);
}

/** A free loopback port, below the kernel's ephemeral range so that no outgoing connection takes it meanwhile. */
export function freePort() {
  return until(
    () =>
      new Promise((resolve) => {
        const port = 12_000 + Math.floor(Math.random() * 20_000);
        const server = createServer().on('error', () => resolve(undefined));
        server.listen(port, '127.0.0.1', () => server.close(() => resolve(port)));
      }),
  );
}

/** Whether something listens on a loopback port or a Unix socket. */
export function accepts(portOrPath) {
  return new Promise((resolve) => {
    const socket = typeof portOrPath === 'number' ? connect(portOrPath, '127.0.0.1') : connect(portOrPath);
    socket.on('error', () => resolve(false));
    socket.on('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}
