import type { Call } from './call.js';

/** What an operand is, and so what Tab offers for it. */
export type OperandKind = 'remote' | 'remote-folder' | 'local' | 'local-folder' | 'command' | 'number';

/** One declaration feeds parsing, help and completion. */
export interface ShellCommand {
  names: string[];
  /** What follows the name. */
  usage?: string;
  summary: string;
  /** The letters that it takes. */
  flags?: string;
  operands?: OperandKind[];
  required?: number;
  /** The last kind of operand may come any number of times. */
  repeats?: boolean;
  /** A last `&` sends it to the background. */
  detachable?: boolean;
  run(call: Call): Promise<void> | void;
}
