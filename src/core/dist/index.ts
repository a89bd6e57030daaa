export { type Assignment, assignEval, assignMap, handOutJob, moveJob, split } from './assignments.js';
export { JobError, NodeError } from './errors.js';
export { type Evaluator, openEvaluator } from './evaluator.js';
export { type CallOptions, distMap, distribute, type Expression, type Mapper, withSsh } from './forms.js';
export { type DistNode, type MachineNode, makeNode, makeNodes, makeSlurmNode, type NodeOptions } from './nodes.js';
export type { NodeStatus } from './probe.js';
