import { fromBytes, KiB, MiB } from '../base/bytes.js';
import { shellQuote } from '../base/text.js';
import type { Failure, JobOptions } from './executor.js';
import { type Messages, type Protocol, timedOut } from './protocol.js';
import { enter, FIND_SETSID, type Mark, newMark, READ_LOAD, STOP_TREES, unfit } from './scripts.js';
import { Splitter } from './splitter.js';
import { compileTemplate } from './template.js';

const LARGEST_OUTPUT = 512 * MiB;
const SHOWN_STDERR = 8 * KiB;

/** Commands, run by a worker that is itself a script for sh: one channel serves any number of jobs. */
export function shellProtocol(command: string, options: JobOptions): Protocol {
  const template = compileTemplate(command);
  const mark = newMark();
  // The braces make a line that was cut short a syntax error rather than a different command.
  return {
    launch: `${enter(options.workdir)}\n${workerScript(template.script, mark, options.timeoutMs)}`,
    program: '',
    // Tickets wait in a FIFO, which must never fill: the worker would stop reading, and miss the end of its input.
    mostQueued: 512,
    printsLate: false,
    job: (ticket, job) => `{ add ${ticket} ${shellQuote(template.exports(job))}; }\n`,
    ping: '{ pong; }\n',
    recall: (tickets) => `{ recall ${tickets.join(' ')}; }\n`,
    finish: '{ finish; }\n',
    reader: (messages) => readRecords(mark, messages, options.timeoutMs),
  };
}

/**
 * The main shell only ever reads its input. Each slot is a subshell that takes tickets from a FIFO (written on 3,
 * read on 4). Two more FIFOs, each holding one line, are locks: 5 for reading a ticket, 6 for writing output.
 * A lock must be passed on whatever happens, or those who wait for it would never end: hence the trap on PIPE.
 * Creating TICKET.out with noclobber decides whether a job is run or recalled. It is all built-ins where it can be,
 * since for a short job each further program would double the cost.
 */
function workerScript(script: string, { format: mark }: Mark, timeoutMs: number | undefined): string {
  // A sleep that has been forked but has not begun would take TERM for the trap's, and live on.
  const watched = `
    ([ -e "$spool/stop" ] && exit; trap 'kill -s KILL $!; exit' TERM; sleep ${(timeoutMs ?? 0) / 1000} &
      wait $! && trap '' TERM && : >"$file.late" && stop_trees $job) >/dev/null 4<&- &
    wait $job; status=$?
    kill $!; wait $!
    if [ -e "$file.late" ]; then status=late; fi`;
  return `${STOP_TREES}
${FIND_SETSID}
spool=$(mktemp -d "\${TMPDIR:-/tmp}/tsh.XXXXXXXX") && mkfifo "$spool/queue" "$spool/take" "$spool/say" ||
  ${unfit('cannot make a temporary folder')}
exec 3<>"$spool/queue" 4<"$spool/queue" 5<>"$spool/take" 6<>"$spool/say"
echo >&5; echo >&6
say() { trap : PIPE; read -r _ <&6; printf '%s${mark}' "$*"; echo >&6; }
claim() { set -C; true >"$spool/$1.out"; claimed=$?; set +C; return $claimed; } 2>/dev/null
run() {
  say started $1
  echo >"$busy"
  ([ -e "$spool/stop" ] || { . "$file.job" && exec $apart sh -c ${shellQuote(script)}; }) \\
    </dev/null >>"$file.out" 2>>"$file.err" 3>&- 4<&- 5>&- 6>&- &
  job=$!
  ${timeoutMs === undefined ? 'wait $job; status=$?' : watched}
  : >"$busy"
  read -r _ <&6
  printf 'ended %s %s${mark}' $1 $status
  for part in out err; do
    if [ -s "$file.$part" ]; then cat "$file.$part" || kill $$; : >"$file.$part"; fi
    printf '${mark}'
  done
  echo >&6
} 2>/dev/null
slot() {
  busy=$spool/busy.$1; set --
  while read -r _ <&5; read -r ticket <&4; echo >&5; [ -n "$ticket" ]; do
    file=$spool/$ticket
    if claim $ticket; then run $ticket; elif [ ! -e "$file.out" ]; then kill $$; exit; fi
    set -- "$@" "$file.job" "$file.out" "$file.err" "$file.late"
    if [ $# -ge 256 ]; then rm -f "$@"; set --; fi
  done
}
add() { printf '%s\\n' "$2" >"$spool/$1.job" && echo $1 >&3 || exit; }
pong() { ( (${READ_LOAD}; say pong $load) 3>&- & ); }
recall() { ( (back=; for ticket; do [ -e "$spool/$ticket.job" ] && claim $ticket && back="$back $ticket"; done
  say returned $back) 3>&- & ); }
finish() { exec 3>&-; wait; exit; }
clean_up() {
  trap '' HUP INT PIPE TERM
  true >"$spool/stop"
  for busy in "$spool"/busy.*; do [ -s "$busy" ] && { stop_trees $pids; break; }; done
  echo >&6; rm -rf "$spool"
} 2>/dev/null
pids=; count=0
while [ $count -lt $slots ]; do
  count=$((count + 1))
  (exec 3>&-; slot $count) &
  pids="$pids $!"
done
trap clean_up EXIT; trap exit HUP INT PIPE TERM
printf '${mark}ready %s${mark}' $slots`;
}

/** Records are: whatever a login script printed; then headers, of which "ended" has stdout and stderr after it. */
function readRecords(mark: Mark, messages: Messages, timeoutMs = 0): (piece: Buffer) => void {
  let begun = false;
  let job: { ticket: number; status: string; stdout?: Buffer } | undefined;
  let tooLarge = false;

  const readHeader = (header: string): void => {
    const [kind, first = '', ...rest] = header.split(' ');
    if (kind === 'ready') messages.ready(Number(first));
    else if (kind === 'started') messages.started?.(Number(first));
    else if (kind === 'ended') job = { ticket: Number(first), status: rest.join() };
    else if (kind === 'pong') messages.pong?.(Number.parseFloat(first));
    else if (kind === 'returned') messages.returned?.(first ? [first, ...rest].map(Number) : []);
    else throw new Error('its worker sent something unexpected');
  };

  const failure = (status: string, stderr: Buffer): Failure | undefined => {
    if (tooLarge) return { reason: 'its output is larger than 512 MiB' };
    if (status === '0') return undefined;
    const detail = fromBytes(stderr.subarray(-SHOWN_STDERR)).trimEnd() || undefined;
    return { reason: status === 'late' ? timedOut(timeoutMs) : `exit status ${status}`, detail };
  };

  const splitter = new Splitter(mark.text, LARGEST_OUTPUT, (record, whole) => {
    if (!whole) tooLarge = true;
    else if (!begun) begun = true;
    else if (!job) readHeader(record.toString());
    else if (!job.stdout) job.stdout = record;
    else {
      const { ticket, status, stdout } = job;
      const output = tooLarge ? { size: 0 } : { stdout, stderr: record, size: stdout.length + record.length };
      messages.ended(ticket, { ...output, failure: failure(status, record) });
      job = undefined;
      tooLarge = false;
    }
  });
  return (piece) => splitter.push(piece);
}
