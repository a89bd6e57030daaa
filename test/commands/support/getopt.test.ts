import { expect, test } from 'vitest';
import { getopt } from '../../../src/commands/support/getopt.js';

const specs = [
  { names: ['-r'] },
  { names: ['-4'] },
  { names: ['-b'], value: 'FILE' },
  { names: ['-o', '--option'], value: 'X' },
  { names: ['--tls'], value: 'MODE', choices: ['on', 'off'] },
  { names: ['--dry-run'] },
  { names: ['--vsock'], refused: 'Node has no vsock' },
];

function parse(line, flagsEndAfter) {
  const { given, operands } = getopt(line.split(' '), specs, flagsEndAfter);
  return [
    given.map(({ name, value }) => (value === undefined ? name : `${name}:${value}`)).join(' '),
    operands.join(' '),
  ];
}

test.each([
  ['-r4 a', '-r -4', 'a'],
  ['-rrb - a', '-r -r -b:-', 'a'],
  ['-oUser=x a -b/p', '-o:User=x -b:/p', 'a'],
  ['--option=a=b --option -r', '--option:a=b --option:-r', ''],
  ['- -- -r', '', '- -r'],
])('%s parses as getopt does', (line, flags, operands) => {
  expect(parse(line)).toEqual([flags, operands]);
});

test('flags may follow the host, but not the start of the remote command', () => {
  expect(parse('-r host -4 ls -r', 1)).toEqual(['-r -4', 'host ls -r']);
});

test.each([
  ['-rz', 'unknown flag -z'],
  ['-b', '-b needs a value: FILE'],
  ['--dry-run=1', '--dry-run takes no value'],
  ['--tls maybe', '--tls takes one of on, off, not "maybe"'],
  ['--vsock', '--vsock is not supported: Node has no vsock'],
])('%s is refused by name', (line, message) => {
  expect(() => parse(line)).toThrow(message);
});
