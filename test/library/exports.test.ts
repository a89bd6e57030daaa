import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import * as tsh from '../../src/index.js';

// A name may be added to these lists. Taking one away breaks users' programs.
const VALUES = `ConnectError ConnectionLostError CopyError DiskError FileError JobError LoginError NodeError
  RequestRefusedError SftpError TshError UsageError assignEval assignMap connect copy defineFilter definePlugin distMap
  distribute handOutJob makeNode makeNodes makeSlurmNode moveJob openEvaluator param serveNbd split withSsh`.split(
  /\s+/,
);
const TYPES = `BlockDevice ClientContext Connection CopyEvent CopyOptions CopySummary Destination
  DistNode DistOptions Endpoint Evaluator ExitStatus Expression FileInfo Filter Forward HostKey Job Layer Listener LoginEvent LoginOptions
  MachineNode Mapper NbdOptions NbdServer NodeOptions NodeStatus Plugin Prompt Prompter RunResult ScpFile ScpFolder
  ScpPush ServerContext Session SessionOptions Sftp SftpFile`.split(/\s+/);

test('the library exports exactly these values', () => {
  expect(Object.keys(tsh).sort()).toEqual(VALUES);
});

test('the library exports exactly these types', () => {
  const source = readFileSync('src/index.ts', 'utf8');
  const names = [...source.matchAll(/^export (?:type )?\{(.*?)\}/gms)].flatMap(([, list]) => list.match(/\w+/g));
  expect(names.filter((name) => name !== 'type' && !VALUES.includes(name)).sort()).toEqual(TYPES);
});

test('the manual names every export', () => {
  const manual = ['docs/library.md', 'docs/dist-library.md'].map((file) => readFileSync(file, 'utf8')).join('');
  expect([...VALUES, ...TYPES].filter((name) => !new RegExp(`\`${name}[\`(]`).test(manual))).toEqual([]);
});
