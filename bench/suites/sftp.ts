import { mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { must, TSH } from '../../test/support/process.js';
import { writeFiles } from '../../test/support/scratch.js';
import { measure, medians, memoryFolder, randomFile, report, startLink } from '../harness.js';

const LARGE_MIB = 512;
const SMALL_FILES = 200;

async function arena() {
  const { sshd, client } = await startLink({ rttMs: 50 });
  const folder = memoryFolder();
  const seconds = async (tool, args, input = '') =>
    (await measure([...client, ...tool, '-F', sshd.config, ...args], { input })).seconds;
  return {
    source: join(folder, 'source'),
    target: join(folder, 'target'),
    seconds,
    batch: (tool, line) => seconds(tool, ['-b', '-', 'near'], line),
  };
}

function largeFile(command) {
  return async ({ runs }) => {
    const { source, target, seconds, batch } = await arena();
    await randomFile(source, LARGE_MIB);
    const checked = (copy) => async () => {
      const taken = await copy();
      await must('cmp', [source, target]);
      rmSync(target);
      return taken;
    };
    const operands = command === 'get' ? [`near:${source}`, target] : [source, `near:${target}`];
    const figures = await medians(runs, {
      'tsh sftp': checked(() => batch([TSH, 'sftp'], `${command} ${source} ${target}`)),
      'tsh cp': checked(() => seconds([TSH, 'cp'], operands)),
    });
    const result = figures['tsh sftp'] / figures['tsh cp'];
    report(`\`${command}\` of ${LARGE_MIB} MiB, 50 ms`, figures, 's', { result, as: "× cp's time", atMost: 1.1 });
  };
}

function smallFiles(command) {
  return async ({ runs }) => {
    const { source, target, batch } = await arena();
    const checked = (tool) => async () => {
      writeFiles(source, Object.fromEntries(Array.from({ length: SMALL_FILES }, (_, i) => [`f${i}`, 4096])));
      mkdirSync(target);
      const taken = await batch(tool, command === 'rm' ? `rm ${source}/*` : `mget ${source}/* ${target}`);
      if (command === 'mget') await must('diff', ['-r', source, target]);
      else if (readdirSync(source).length > 0) throw new Error(`${tool.join(' ')} left files`);
      rmSync(target, { recursive: true });
      return taken;
    };
    const figures = await medians(runs, { tsh: checked([TSH, 'sftp']), sftp: checked(['sftp']) });
    const verdict = { result: figures.sftp / figures.tsh, as: "× sftp's speed", atLeast: 10 };
    report(`\`${command}\` of ${SMALL_FILES} files of 4 KiB, 50 ms`, figures, 's', verdict);
  };
}

export default { get: largeFile('get'), put: largeFile('put'), mget: smallFiles('mget'), rm: smallFiles('rm') };
