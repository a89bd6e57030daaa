import { chmodSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { freePort, must, run, start, until } from './process.js';
import { onCleanUp, scratchFolder } from './scratch.js';

const NODES = ['n1', 'n2'];

/**
 * Starts a real Slurm on loopback: munge, a controller, and the nodes n1 and n2. Its commands need `slurm.env`.
 * `settings` are more lines of slurm.conf. It needs root.
 */
export async function startSlurm({ settings = [], cpus = 1 } = {}) {
  const folder = scratchFolder();
  const path = (name) => join(folder, name);
  chmodSync(folder, 0o755);
  for (const name of ['state', ...NODES]) mkdirSync(path(name));
  await must('/usr/sbin/mungekey', ['--create', `--keyfile=${path('munge.key')}`]);
  const files = ['key-file', 'socket', 'pid-file', 'seed-file'].map(
    (flag) => `--${flag}=${path(`munge.${flag.split('-')[0]}`)}`,
  );
  const daemons = [start('/usr/sbin/munged', ['--foreground', '--force', ...files])];

  const ports = await Promise.all([0, ...NODES].map(freePort));
  const lines = [
    'ClusterName=test',
    'SlurmctldHost=localhost(127.0.0.1)',
    `SlurmctldPort=${ports.pop()}`,
    'CommunicationParameters=NoCtldInAddrAny,NoInAddrAny',
    `AuthInfo=socket=${path('munge.socket')}`,
    `SlurmUser=${userInfo().username}`,
    `StateSaveLocation=${path('state')}`,
    `SlurmdSpoolDir=${path('%n')}`,
    `SlurmctldPidFile=${path('slurmctld.pid')}`,
    `SlurmdPidFile=${path('%n.pid')}`,
    'ProctrackType=proctrack/linuxproc',
    'SelectType=select/cons_tres',
    'SelectTypeParameters=CR_CPU',
    'SchedulerParameters=batch_sched_delay=0,sched_interval=1',
    'SlurmdParameters=config_overrides',
    'MpiDefault=none',
    'ReturnToService=2',
    ...settings,
    ...NODES.map(
      (node, i) => `NodeName=${node} NodeHostname=localhost NodeAddr=127.0.0.1 Port=${ports[i]} CPUs=${cpus}`,
    ),
    `PartitionName=test Nodes=${NODES} Default=YES State=UP`,
  ];
  const env = { SLURM_CONF: path('slurm.conf') };
  writeFileSync(env.SLURM_CONF, `${lines.join('\n')}\n`);

  const logs = () => `Slurm:\n${daemons.map((daemon) => daemon.stderr()).join('\n')}`;
  await until(() => existsSync(path('munge.socket')), logs);
  daemons.push(start('/usr/sbin/slurmctld', ['-D'], { env }));
  daemons.push(...NODES.map((node) => start('/usr/sbin/slurmd', ['-D', '-N', node], { env })));
  await until(async () => (await run('sinfo', ['-h', '-t', 'idle', '-o', '%D'], { env })).stdout.trim() === '2', logs);

  /** The lines that one of Slurm's commands prints. */
  const ask = async (command, ...args) => (await must(command, args, { env })).split('\n').filter(Boolean);
  // A task's slurmstepd leaves its daemon's process group, so it must be gone before the daemons are killed.
  onCleanUp(async () => {
    await ask('scancel', '--partition=test');
    await until(async () => (await ask('squeue', '-h')).length === 0);
  });
  return { env, ask };
}
