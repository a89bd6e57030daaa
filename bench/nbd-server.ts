import { join } from 'node:path';
import { accepts, must, start, until } from '../test/support/process.js';
import { scratchFolder } from '../test/support/scratch.js';
import { peakMB } from './harness.js';

/** Starts a server for one measurement, so that none inherits another's connections. */
export async function withServer(command, words, work) {
  const socket = join(scratchFolder(), 'socket');
  const [program, ...args] = [...command, '-f', '-U', socket, ...words];
  const server = start(program, args);
  await until(() => accepts(socket), server.stderr);
  const figure = await work(`nbd+unix:///?socket=${socket}`);
  const memory = peakMB(server.child.pid);
  server.kill();
  await server.done;
  return { figure, memory };
}

export async function smallReads(uri) {
  const job = ['--name=reads', '--ioengine=nbd', `--uri=${uri}`, '--rw=randread', '--bs=4k', '--iodepth=32'];
  const output = await must('fio', [...job, '--time_based', '--runtime=2', '--output-format=json']);
  return JSON.parse(output.slice(output.indexOf('{'))).jobs[0].read.iops;
}
