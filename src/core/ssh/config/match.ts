import { BlockList, isIPv6 } from 'node:net';
import { networkInterfaces } from 'node:os';
import { quoted } from '../../base/text.js';
import { matchesHost, matchesList } from './patterns.js';
import { exitStatusOf } from './programs.js';
import type { Settings } from './settings.js';
import { expand, expandCommand, localUser, tokensFor } from './tokens.js';
import { badValue } from './values.js';
import { BadLine } from './words.js';

/** What a Match line sees of the reading so far, and may ask of it. */
export interface MatchContext {
  readonly name: string;
  readonly env: NodeJS.ProcessEnv;
  readonly values: Partial<Settings>;
  readonly finalPass: boolean;
  wantsFinalPass: boolean;
  readonly foreign: Set<string>;
}

/** Whether all criteria of a Match line hold. Once one fails, or if `possible` is false, no command is run. */
export async function evaluateMatch(words: string[], context: MatchContext, possible: boolean): Promise<boolean> {
  if (words.length === 0) throw new BadLine('Match has no criteria');
  let holds = possible;
  for (const pending = [...words]; pending.length > 0; ) {
    const [, negation, written = '', attached] = /^(!?)([^=]*)(?:=(.*))?$/s.exec(pending.shift() ?? '') ?? [];
    const criterion = written.toLowerCase();
    let result: boolean;
    if (criterion === 'all') {
      if (pending.length > 0) throw new BadLine('nothing may follow "all"');
      result = true;
    } else if (criterion === 'canonical' || criterion === 'final') {
      context.wantsFinalPass ||= criterion === 'final';
      result = context.finalPass;
    } else {
      const argument = attached ?? pending.shift();
      if (argument === undefined) throw new BadLine(`Match ${quoted(written)} has no value`);
      result = (holds || criterion !== 'exec') && (await test(criterion, argument, context));
    }
    holds &&= result !== (negation === '!');
  }
  return holds;
}

async function test(criterion: string, argument: string, context: MatchContext): Promise<boolean> {
  const { name, env, values } = context;
  const hostName = (context.finalPass ? values.hostName : expand(values.hostName ?? '%h', { h: name })) ?? name;
  const user = values.user ?? localUser(env);
  switch (criterion) {
    case 'host':
      return matchesHost(hostName, argument);
    case 'originalhost':
      return matchesHost(name, argument);
    case 'user':
      return matchesList(user, argument.split(','));
    case 'localuser':
      return matchesList(localUser(env), argument.split(','));
    case 'tagged':
      return matchesList(values.tag ?? '', argument.split(','));
    case 'localnetwork':
      return isOnNetwork(argument.split(','));
    case 'exec': {
      const host = { hostKeyAlias: hostName, port: 22, ...values, name, hostName, user };
      const command = expandCommand(argument, tokensFor(host, env));
      // Such a command may tell a person to sign in somewhere, and wait.
      return (await exitStatusOf(env.SHELL || '/bin/sh', ['-c', command], env, 'inherit')) === 0;
    }
    case 'command':
    case 'sessiontype':
    case 'version':
      context.foreign.add(`Match ${criterion}`);
      return false;
    default:
      throw new BadLine(`Match has no criterion ${quoted(criterion)}`);
  }
}

function isOnNetwork(networks: string[]): boolean {
  const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIPv6(address) ? 'ipv6' : 'ipv4');
  const list = new BlockList();
  for (const network of networks) {
    const [address = '', bits = isIPv6(address) ? 128 : 32] = network.split('/');
    try {
      list.addSubnet(address, Number(bits), familyOf(address));
    } catch {
      throw badValue(network, 'a network such as 10.0.0.0/8');
    }
  }
  const own = Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? []);
  return own.some(({ address }) => list.check(address, familyOf(address)));
}
