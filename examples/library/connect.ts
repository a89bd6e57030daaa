// Logs in, asking on the terminal about a new host or for a passphrase: connect.js HOST
import { createInterface } from 'node:readline/promises';
import { connect, LoginError, type Prompter } from 'tsh';

const prompter: Prompter = {
  async ask({ instruction, questions }, signal) {
    if (instruction) console.error(instruction);
    const answers = [];
    for (const { text, echo } of questions) {
      process.stderr.write(text);
      // Given no output, readline shows nothing of what is typed on a terminal.
      const lines = createInterface({ input: process.stdin, terminal: !echo && process.stdin.isTTY });
      answers.push(await lines.question('', { signal }).finally(() => lines.close()));
    }
    return answers;
  },
};

try {
  const connection = await connect(process.argv[2], { prompter, hostKeyPolicy: 'ask' });
  console.log('logged in');
  connection.close();
} catch (error) {
  if (!(error instanceof LoginError)) throw error;
  console.error(error.message);
  process.exitCode = 255;
}
