import { TSH } from '../../test/support/process.js';
import { measure, medians, report } from '../harness.js';

export default {
  async version({ runs }) {
    const ms = (words) => async () => (await measure(words)).seconds * 1000;
    const figures = await medians(runs * 10, { tsh: ms([TSH, '--version']), node: ms(['node', '-e', '']) });
    report('`tsh --version`', figures, 'ms', { result: figures.tsh / figures.node, as: "× Node's time", atMost: 2 });
  },
};
