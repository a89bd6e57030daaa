import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { must, TSH } from '../../test/support/process.js';
import { measure, medians, memoryFolder, randomFile, report, startLink } from '../harness.js';

const MEBIBYTES = 256;

/** Whole commands are timed, so every figure includes starting and logging in. */
function convertOverSsh(command, atLeast = undefined) {
  return async ({ runs }) => {
    const { sshd, client } = await startLink({ rttMs: 50 });
    const folder = memoryFolder();
    const [source, target] = [join(folder, 'source'), join(folder, 'target')];
    await randomFile(source, MEBIBYTES);
    const peaks = [];
    const rateOf = (words) => async () => {
      rmSync(target, { force: true });
      const { seconds, peakMB } = await measure([...client, TSH, ...words]);
      await must('cmp', [source, target]);
      if (words.includes('--filter=readahead')) peaks.push(peakMB);
      return MEBIBYTES / seconds;
    };
    const serve = ['nbd', 'serve', '-r', '-U', '-', 'ssh', 'host=near', `config=${sshd.config}`, source];
    const convert = ['--run', `${command} -f raw "$uri" ${target}`];
    const figures = await medians(runs, {
      readahead: rateOf([...serve, '--filter=readahead', ...convert]),
      'no filter': rateOf([...serve, ...convert]),
      'tsh cp': rateOf(['cp', '-F', sshd.config, `near:${source}`, target]),
    });
    const result = figures.readahead / figures['tsh cp'];
    const work = `\`${command}\` of ${MEBIBYTES} MiB over ssh at 50 ms`;
    report(work, figures, 'MiB/s', { result, as: '× `tsh cp`', atLeast });
    report('memory used with readahead', {}, 'MB', { result: Math.max(...peaks), as: 'MB', atMost: 300 });
  };
}

export default {
  convert: convertOverSsh('qemu-img convert', 0.5),
  'one-at-a-time': convertOverSsh('qemu-img convert -m 1'),
};
