import { ignore, unlessThrown } from '../base/async.js';
import { readTextFile } from './config/files.js';
import { includedFiles, MOST_DEPTH, MOST_FILES, SYSTEM_FOLDER } from './config/reader.js';
import { SETTINGS } from './config/settings.js';
import { expandPath, homeFolder } from './config/tokens.js';
import { parseLine } from './config/words.js';
import { checkDestination } from './destination.js';
import { LARGEST_KNOWN_HOSTS, plainNames } from './keys/known-hosts.js';

/**
 * The hosts that the config, with all its Includes, and the known_hosts files name outright. No Match is evaluated,
 * so nothing is run; a file or a line that cannot be read is passed over.
 */
export async function hostNames(configFile: string | undefined, env: NodeJS.ProcessEnv): Promise<string[]> {
  const names = new Set<string>();
  const seen = new Set<string>();
  const knownHosts = new Set([...SETTINGS.userKnownHostsFile.fallback, ...SETTINGS.globalKnownHostsFile.fallback]);

  const readConfig = async (path: string, folder: string, depth: number): Promise<void> => {
    if (seen.has(path) || seen.size > MOST_FILES || depth > MOST_DEPTH) return;
    seen.add(path);
    for (const text of unlessThrown(() => readTextFile(path).text.split('\n')) ?? []) {
      const { keyword = '', words = [] } = unlessThrown(() => parseLine(text)) ?? {};
      for (const word of words) {
        if (/^host$/i.test(keyword)) names.add(word);
        else if (/^(user|global)knownhostsfile$/i.test(keyword)) knownHosts.add(word);
        else if (/^include$/i.test(keyword)) {
          const paths = await includedFiles(word, folder, env).catch(ignore);
          for (const included of paths ?? []) await readConfig(included, folder, depth + 1);
        }
      }
    }
  };

  const home = homeFolder(env);
  if (configFile?.toLowerCase() !== 'none') await readConfig(configFile ?? `${home}/.ssh/config`, `${home}/.ssh`, 0);
  if (configFile === undefined) await readConfig(`${SYSTEM_FOLDER}/ssh_config`, SYSTEM_FOLDER, 0);
  for (const file of knownHosts) {
    const text = unlessThrown(() => readTextFile(expandPath(file, { d: home }, env), LARGEST_KNOWN_HOSTS).text);
    for (const name of plainNames(text ?? '')) names.add(name);
  }
  return [...names].filter((host) => !/[*?!]/.test(host) && unlessThrown(() => checkDestination({ host })));
}
