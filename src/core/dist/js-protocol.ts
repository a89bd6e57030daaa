import { MiB } from '../base/bytes.js';
import { describeCause } from '../base/errors.js';
import { shellQuote } from '../base/text.js';
import type { Failure, JobOptions, Outcome, Task } from './executor.js';
import { formatValue } from './format-value.js';
import { type Messages, type Protocol, timedOut } from './protocol.js';
import { createCodec } from './remote/codec.js';
import { onLines } from './remote/lines.js';
import { runJobs } from './remote/runner.js';
import { type SupervisorSettings, supervise } from './remote/supervisor.js';
import { enter, newMark, requireNode, STOP_TREES, UNFIT } from './scripts.js';
import { Splitter } from './splitter.js';

const OLDEST_NODE = 16;
const LONGEST_LINE = 257 * MiB;
const LARGEST_ITEM = 64 * MiB;

export const codec = createCodec();

/** Functions and expressions, run by a worker that is sent to Node through its standard input. */
export function jsProtocol(task: Task, { workdir, nodePath, timeoutMs, fromProgram }: JobOptions): Protocol {
  const mark = newMark();
  const settings: SupervisorSettings = {
    loader: RUNNER_LOADER,
    runner: JSON.stringify(`(${runJobs})(require, ${onLines}, (${createCodec})())`),
    task: JSON.stringify(task),
    timeout: timeoutMs === undefined ? undefined : { ms: timeoutMs, reason: timedOut(timeoutMs) },
    stopScript: `${STOP_TREES}\nstop_trees "$@"`,
  };
  return {
    launch: [
      requireNode(nodePath, fromProgram),
      enter(workdir),
      `exec "$node" -e ${shellQuote(supervisorLoader(mark.text))} "$slots"`,
    ].join('\n'),
    program: `${JSON.stringify(`(${supervise})(require, ${onLines}, ${JSON.stringify(settings)})`)}\n`,
    mostQueued: 32_768,
    printsLate: true,
    job(ticket, { item }) {
      const line = `[${ticket},${JSON.stringify(codec.encode(item))}]\n`;
      if (line.length > LARGEST_ITEM) throw new RangeError('the item is larger than 64 MiB');
      return line;
    },
    ping: 'ping\n',
    recall: () => 'recall\n',
    finish: 'finish\n',
    reader: (messages) => readLines(mark.text, messages, task),
  };
}

/** Runs the first line of input and leaves the rest for it. Any Node can parse this far, to say that it is too old. */
function supervisorLoader(mark: string): string {
  return `(function () {
  if (parseInt(process.versions.node) < ${OLDEST_NODE}) {
    console.error("its Node is " + process.version + ", and ${OLDEST_NODE} or later is needed");
    process.exit(${UNFIT});
  }
  var input = process.stdin, pieces = [];
  console.log("\\n" + ${JSON.stringify(mark)} + process.argv[1]);
  input.on("data", function take(piece) {
    var end = piece.indexOf(10);
    pieces.push(end < 0 ? piece : piece.slice(0, end));
    if (end < 0) return;
    input.removeListener("data", take).pause();
    (0, eval)(JSON.parse(Buffer.concat(pieces)));
    input.unshift(piece.slice(end + 1));
    input.resume();
  });
})()`.replace(/\n */g, ' ');
}

/** Nothing follows the line until "loaded" is answered. `node -e` makes require and Node's modules global. */
const RUNNER_LOADER = `{
  const piece = Buffer.alloc(65536), pieces = [];
  for (let size = 1; size > 0 && piece[size - 1] !== 10; ) {
    pieces.push(Buffer.from(piece.subarray(0, (size = fs.readSync(3, piece)))));
  }
  (0, eval)(JSON.parse(Buffer.concat(pieces)) + "//# sourceURL=tsh:runner");
  fs.writeSync(4, "loaded\\n");
}`.replace(/\n */g, ' ');

function readLines(mark: string, messages: Messages, task: Task): (piece: Buffer) => void {
  let begun = false;
  const splitter = new Splitter('\n', LONGEST_LINE, (record) => {
    const line = record.toString();
    if (!begun) {
      begun = line.startsWith(mark);
      if (begun) messages.ready(Number(line.slice(mark.length)));
      return;
    }
    const [kind, first, second, data] = JSON.parse(line);
    const size = record.length;
    if (kind === 'value') messages.ended(first, decodeValue(data, second / 1000, size));
    else if (kind === 'threw')
      messages.ended(first, { ms: second / 1000, size, failure: describe(codec.decode(data), task) });
    else if (kind === 'failed')
      messages.ended(first, { size, failure: { reason: String(second), endedProcess: true } });
    else if (kind === 'printed' && Array.isArray(first)) for (const text of first) messages.printed(String(text));
    else if (kind === 'pong') messages.pong?.(Number(first));
    else if (kind === 'returned' && Array.isArray(first)) messages.returned?.(first.map(Number));
    else throw new Error('its worker sent something unexpected');
  });
  return (piece) => splitter.push(piece);
}

/** A newer Node may return a type that this one lacks, which is the job's failure and not the node's. */
function decodeValue(data: unknown, ms: number, size: number): Outcome {
  try {
    return { ms, size, value: codec.decode(data) };
  } catch (error) {
    return { ms, size, failure: { reason: describeCause(error) } };
  }
}

function describe(thrown: unknown, task: Task): Failure {
  if (!(thrown instanceof Error)) return { reason: `threw ${formatValue(thrown)}`, thrown };
  const frames = String(thrown.stack).match(/^ +at .*/gm) ?? [];
  const worker = frames.findIndex((frame) => frame.includes('tsh:runner'));
  const own = (worker < 0 ? frames : frames.slice(0, worker))
    .map((frame) => frame.trim())
    .filter((frame) => !/node:internal|^at eval \(<anonymous>\)$/.test(frame));
  const located = task.kind === 'module' && task.locate ? own.map(task.locate) : own;
  return { reason: `${thrown.name}: ${thrown.message}`, detail: located.join('\n') || undefined, thrown };
}
