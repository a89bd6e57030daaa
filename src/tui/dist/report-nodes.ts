import { printable } from '../../core/base/text.js';
import { NodeError } from '../../core/dist/errors.js';
import type { Finding } from '../../core/dist/probe.js';
import { padEnd, widthOf } from '../parts/width.js';
import type { Output } from './output.js';

export async function reportNodes(findings: Finding[], output: Output): Promise<void> {
  if (!output.json) return void (await output.data([Buffer.from(table(findings))]));
  for (const [node, status] of findings) {
    if (status instanceof NodeError) {
      output.event('node', { node, reachable: false, message: status.reason, hint: status.hint });
    } else {
      const { system, cpus, load, nodeVersion } = status;
      output.event('node', { node, reachable: true, system, cpus, load, nodeVersion });
    }
  }
}

function table(findings: Finding[]): string {
  const rows = findings.map(([node, status]) =>
    status instanceof NodeError
      ? [printable(node), 'down', printable(status.reason)]
      : [
          printable(node),
          'up',
          status.nodeVersion ?? 'none',
          String(status.cpus),
          status.load.map((load) => load.toFixed(2)).join(' ') || '-',
          status.system,
        ],
  );
  rows.unshift(['NAME', 'STATE', 'NODE', 'CPUS', 'LOAD', 'SYSTEM']);
  // A row's last cell runs on, so that a long reason widens no column.
  const widths: number[] = [];
  for (const row of rows) {
    for (const [column, text] of row.slice(0, -1).entries())
      widths[column] = Math.max(widths[column] ?? 0, widthOf(text));
  }
  const line = (row: string[]): string => row.map((text, column) => padEnd(text, widths[column] ?? 0)).join('  ');
  return rows.map((row) => `${line(row).trimEnd()}\n`).join('');
}
