import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { machineNamed } from '../../../../src/core/dist/destinations.js';
import { Distribution } from '../../../../src/core/dist/distribution.js';
import { toJobs } from '../../../../src/core/dist/input.js';
import { machineExecutor } from '../../../../src/core/dist/machine-executor.js';
import { must, until } from '../../../support/process.js';
import { scratchFolder } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';

export const shell = (command) => ({ kind: 'shell', command });
export const js = (source) => ({ kind: 'function', source });
export const numbers = (count) => Array.from({ length: count }, (_, i) => i + 1);
export const executorOn = (sshd, name = 'near') => machineExecutor(machineNamed(name, { configFile: sshd.config }));

/** Starts a distribution. `results` and `events` fill as it goes. */
export function launch(executors, task, items, options = {}) {
  const results = [];
  const events = [];
  const stopper = new AbortController();
  const settings = { signal: stopper.signal, onEvent: (event) => events.push(event), ...options };
  const distribution = new Distribution([executors].flat(), { task, ...options }, toJobs(items), settings);
  const done = (async () => {
    for await (const batch of distribution) results.push(...batch);
    return results;
  })();
  done.catch(() => {});
  return { done, results, events, distribution, stop: () => stopper.abort(new Error('stopped')) };
}

export const resultsOf = (...args) => launch(...args).done;
export const valuesOf = async (...args) => (await resultsOf(...args)).map(({ value }) => value);
export const outputsOf = async (...args) => (await resultsOf(...args)).map(({ stdout }) => String(stdout));

export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

/** A file to which jobs add a line each, usually their process ids. */
export function ledger() {
  const path = join(scratchFolder(), 'ledger');
  const lines = () => (existsSync(path) ? readFileSync(path, 'utf8').split('\n').slice(0, -1) : []);
  return {
    path,
    lines,
    filled: (count) => until(() => lines().length >= count, `${count} lines in the ledger`),
    allEnded: () =>
      until(
        () => !lines().some(isRunning),
        () => `${lines().filter(isRunning)} to end`,
      ),
  };
}

/** An sshd whose sessions have bash as sh, and no Node, ps, setsid or nproc. */
export function startBareSshd() {
  const bin = scratchFolder();
  for (const tool of 'awk cat env mkfifo mktemp rm sed sleep timeout uname'.split(' ')) {
    symlinkSync(`/usr/bin/${tool}`, join(bin, tool));
  }
  symlinkSync('/bin/bash', join(bin, 'sh'));
  return startSshd({ settings: [`ForceCommand PATH=${bin}; eval "$SSH_ORIGINAL_COMMAND"`, 'MaxStartups 100'] });
}

/** Kills a server together with the processes that serve its connections. */
export async function killSshd({ server }) {
  const family = [String(server.child.pid)];
  for (const pid of family) {
    const children = await must('sh', ['-c', `pgrep -x -P ${pid} sshd || true`]);
    family.push(...children.split('\n').filter(Boolean));
  }
  for (const pid of family) process.kill(Number(pid), 'SIGKILL');
}
