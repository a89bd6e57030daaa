import { randomBytes } from 'node:crypto';
import { shellQuote } from '../base/text.js';

// Pieces of POSIX sh that several kinds of work send to nodes.

/** The status with which a script says that the node cannot do the work, having said why on stderr. */
export const UNFIT = 97;

/** A word that separates what tsh's scripts print from all else, such as a login script's chatter. */
export interface Mark {
  text: string;
  /** The same as part of a format for printf. It differs from `text`, so a job may safely print the script. */
  format: string;
}

export const MARK_START = '\x01tsh';

export function newMark(): Mark {
  const random = randomBytes(12).toString('hex');
  return { text: MARK_START + random, format: `\\001tsh${random}` };
}

export const unfit = (why: string): string => `{ printf '%s\\n' ${shellQuote(why)} >&2; exit ${UNFIT}; }`;

/** A path as one word, in which a leading ~ is the node's home. */
export function pathWord(path: string): string {
  return /^~(\/|$)/.test(path) ? `"$HOME"${shellQuote(path.slice(1))}` : shellQuote(path);
}

export function enter(workdir: string | undefined): string {
  if (workdir === undefined) return ':';
  return `CDPATH= cd -- ${pathWord(workdir)} 2>/dev/null || ${unfit(`cannot enter the folder "${workdir}"`)}`;
}

/** Sets $node. Debian once installed it as nodejs alone. */
export function findNode(nodePath: string | undefined): string {
  if (nodePath !== undefined) return `node=$(command -v ${pathWord(nodePath)}) && [ -x "$node" ]`;
  return 'node=$(command -v node || command -v nodejs)';
}

export function requireNode(nodePath: string | undefined, fromProgram = false): string {
  const option = fromProgram ? 'nodePath' : '--node';
  const why = nodePath === undefined ? `Node is not on its PATH; name it with ${option}` : `no Node at "${nodePath}"`;
  // The path must still hold after a change of folder.
  return `${findNode(nodePath)} || ${unfit(why)}\ncase $node in /*) ;; *) node=$PWD/$node ;; esac`;
}

export const COUNT_CPUS = '$({ nproc || getconf _NPROCESSORS_ONLN || sysctl -n hw.ncpu || echo 1; } 2>/dev/null)';

/** Sets $load to the load average over a minute, and perhaps more words. */
export const READ_LOAD = `{ read -r load </proc/loadavg || load=$(LC_ALL=C uptime | sed 's/.*: //'); } 2>/dev/null`;

/** Sets $apart to a prefix that gives a command its own process group, so that its `kill 0` reaches only itself. */
export const FIND_SETSID = 'apart=; command -v setsid >/dev/null 2>&1 && apart=setsid';

/**
 * `stop_trees PID...` ends those processes, their descendants, and the groups that any of them leads: with TERM,
 * and after two seconds with KILL. POSIX gives a script no process groups, hence the walk.
 */
export const STOP_TREES = `stop_trees() {
  doomed=$({ ps -A -o pid= -o ppid= || cat /proc/[0-9]*/stat | sed 's/ (.*) . / /'; } | awk -v roots="$*" '
    function walk(pid,  all, n) { print pid, -pid; for (n = split(children[pid], all); n > 0; n--) walk(all[n]) }
    { children[$2] = children[$2] " " $1 }
    END { for (i = split(roots, root); i > 0; i--) walk(root[i]) }')
  kill -s TERM -- \${doomed:-$*}
  for pause in 0.05 0.2 0.75 1; do
    alive=
    for pid in $doomed; do kill -s 0 -- "$pid" && alive="$alive $pid"; done
    [ -n "$alive" ] || return 0
    doomed=$alive
    sleep $pause || sleep 1
  done
  kill -s KILL -- $doomed
} >/dev/null 2>&1`;
