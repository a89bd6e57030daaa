import { Cli } from 'clipanion';
import type { Surroundings, TshCommand, TshCommandClass } from './command.js';
import { clipanionName } from './flags.js';
import type { GivenFlag } from './getopt.js';

/** A command whose fields hold the values of these flags. */
export function instantiate(commandClass: TshCommandClass, given: GivenFlag[], surroundings: Surroundings): TshCommand {
  const normalised = given.map(({ spec, value }) => clipanionName(spec) + (value === undefined ? '' : `=${value}`));
  return Object.assign(Cli.from(commandClass).process(normalised, surroundings) as TshCommand, { given });
}
