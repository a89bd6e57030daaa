import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { abortable } from '../../core/base/async.js';
import { UsageError } from '../../core/base/errors.js';
import { hostNamed } from '../../core/dist/destinations.js';
import { HERE } from '../../core/dist/hosts.js';
import { replCommand } from '../../core/dist/repl.js';
import type { Connection } from '../../core/ssh/connection.js';
import { attach } from '../../tui/ssh/attach.js';
import { LocalTerminal } from '../../tui/ssh/local-terminal.js';
import type { Manual } from '../support/command.js';
import { distFlag } from '../support/dist-command.js';
import type { Completes } from '../support/flags.js';
import { LoginCommand } from '../support/login-command.js';

export default class DistReplCommand extends LoginCommand {
  static manual: Manual = {
    summary: "Open Node's interactive REPL on a node",
    synopsis: ['[FLAG...] NODE'],
    details: "It is Node's own, with its completion, history and await. Ctrl-D or .exit leaves it.",
    examples: [['Look around in a project', 'tsh dist repl --workdir app web01']],
  };
  static operandsComplete: Completes[] = ['host', []];

  nodePath = distFlag.node();
  workdir = distFlag.workdir();

  async execute(): Promise<number> {
    const { nodePath, workdir, signal } = this;
    const [name] = this.operands;
    if (name === undefined || this.operands.length > 1) throw new UsageError('name one node');
    if (name === HERE) return this.runHere(replCommand({ nodePath: nodePath ?? process.execPath, workdir }));
    const connection = await (await hostNamed(name, this.loginOptions())()).connect({ signal });
    try {
      return await this.runThere(connection, replCommand({ nodePath, workdir }));
    } finally {
      connection.close();
    }
  }

  private async runHere(command: string): Promise<number> {
    const child = spawn('/bin/sh', ['-c', command], { stdio: 'inherit', env: this.context.env });
    // Ctrl-C in a long evaluation is the REPL's to handle.
    this.context.interrupts.intercept((name) => name === 'SIGINT');
    const [code] = await abortable(once(child, 'exit'), this.signal).finally(() => child.kill());
    return code === 0 ? 0 : 1;
  }

  private async runThere(connection: Connection, command: string): Promise<number> {
    const { context, signal } = this;
    const input = context.openStdin();
    const terminal = input.isTTY && context.stdout.isTTY ? new LocalTerminal(context) : undefined;
    const session = await abortable(connection.exec(command, { pty: terminal?.describe() }), signal);
    const { code } = await attach(session, context, { terminal, input, signal });
    return code === 0 ? 0 : 1;
  }
}
