// A program that shows a made-up transfer, and does what a test writes into the file named by its first argument.
import { readFileSync } from 'node:fs';
import { Text, useInput } from 'ink';
import { Terminal } from '../../../src/tui/terminal.js';
import { reportTransfer } from '../../../src/tui/transfer/report.js';
import { fakeTransfer } from './fake-transfer.js';

const terminal = new Terminal(process.stderr, process.env);
const transfer = fakeTransfer();
process.on('SIGINT', transfer.cancel).on('SIGTERM', transfer.cancel);

function Question({ onAnswer }) {
  useInput(onAnswer);
  return <Text>Which letter?</Text>;
}

const actions = {
  warn: (text) => transfer.emit({ type: 'warning', text }),
  finish: () => transfer.finish(),
  crash: () => {
    throw new Error('a bug');
  },
  async ask() {
    const onAnswer = (letter) => {
      shown.close();
      terminal.print(`answered ${letter}`);
    };
    const shown = await terminal.show(<Question onAnswer={onAnswer} />, { onControllingTerminal: true });
  },
};

let obeyed = 0;
setInterval(() => {
  transfer.state.elapsedMs += 50;
  transfer.state.bytesSent += 4e6 + 1e6 * Math.sin(transfer.state.elapsedMs / 900);
  const orders = readFileSync(process.argv[2], 'utf8').split('\n').slice(obeyed, -1);
  obeyed += orders.length;
  for (const [action, argument] of orders.map((order) => order.split(' '))) actions[action](argument);
}, 50);

const options = { title: 'tsh cp', terminal, stdout: process.stdout, withoutKeys: process.argv[3] === 'no-keys' };
reportTransfer(transfer, { mode: 'auto', ...options }).then(
  () => process.exit(0),
  () => process.exit(130),
);
