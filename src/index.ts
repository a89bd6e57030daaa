// All that a program may import (docs/library.md). Each name is a promise, and test/library/exports.test.ts lists them.
export {
  ConnectError,
  ConnectionLostError,
  LoginError,
  RequestRefusedError,
  TshError,
  UsageError,
} from './core/base/errors.js';
export { JobError, NodeError } from './core/dist/errors.js';
export type { NodeStatus } from './core/dist/probe.js';
export { type BlockDevice, DiskError, type Layer } from './core/nbd/device.js';
export { param } from './core/nbd/params.js';
export type { ClientContext, ServerContext } from './core/nbd/plugin.js';
export { FileError, SftpError } from './core/sftp/errors.js';
export type { Endpoint, ExitStatus } from './core/ssh/connection.js';
export type { Destination, HostKey, LoginEvent, LoginOptions } from './core/ssh/host.js';
export type { Prompt, Prompter } from './core/ssh/prompter.js';
export { type Connection, connect } from './library/connection.js';
export { CopyError, type CopyEvent, type CopyOptions, type CopySummary, copy } from './library/copy.js';
export { type Evaluator, openEvaluator } from './library/dist/evaluator.js';
export { type DistOptions, distMap, distribute, type Expression, type Mapper, withSsh } from './library/dist/forms.js';
export { assignEval, assignMap, handOutJob, type Job, moveJob, split } from './library/dist/jobs.js';
export {
  type DistNode,
  type MachineNode,
  makeNode,
  makeNodes,
  makeSlurmNode,
  type NodeOptions,
} from './library/dist/nodes.js';
export type { Forward, Listener } from './library/forward.js';
export {
  defineFilter,
  definePlugin,
  type Filter,
  type NbdOptions,
  type NbdServer,
  type Plugin,
  serveNbd,
} from './library/nbd.js';
export type { ScpFile, ScpFolder, ScpPush } from './library/scp.js';
export type { RunResult, Session, SessionOptions } from './library/session.js';
export type { Sftp } from './library/sftp.js';
export type { FileInfo, SftpFile } from './library/sftp-file.js';
