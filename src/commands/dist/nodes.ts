import { UsageError } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';
import { NodeError } from '../../core/dist/errors.js';
import { probeAll } from '../../core/dist/probe.js';
import { reportNodes } from '../../tui/dist/report-nodes.js';
import type { Manual } from '../support/command.js';
import { DistCommand, distFlag } from '../support/dist-command.js';

export default class DistNodesCommand extends DistCommand {
  static manual: Manual = {
    summary: 'Show which nodes can be reached, with their Node version, CPUs and load',
    synopsis: ['-H NODES [FLAG...]'],
    examples: [['Check a fleet before using it', "tsh dist nodes -H 'web[01-20],db1'"]],
  };

  nodePath = distFlag.node();

  async execute(): Promise<number> {
    const [extra] = this.operands;
    if (extra !== undefined) throw new UsageError(`unexpected ${quoted(extra)}: nodes are named with -H`);
    const findings = await probeAll(this.machines(), { nodePath: this.nodePath, signal: this.signal });
    await reportNodes(findings, this.output());
    const down = findings.filter(([, status]) => status instanceof NodeError).length;
    return down === 0 ? 0 : down === findings.length ? 255 : 1;
  }
}
