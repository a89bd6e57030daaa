import { withoutPin } from '../keys/pkcs11-uri.js';
import type { HostConfig } from './config.js';
import { SETTINGS, type Settings } from './settings.js';
import type { Setting } from './values.js';

/** The config as `ssh -G` prints it. */
export function formatConfig(config: HostConfig): string {
  const lines = (Object.keys(SETTINGS) as (keyof Settings)[]).flatMap((name) => {
    const setting: Setting<unknown> = SETTINGS[name];
    // ssh prints this one keyword with a capital.
    const keyword = name.toLowerCase().replace('permittedcnames', 'Permittedcnames');
    return [setting.show(config[name])].flat().map((value) => `${keyword} ${withoutPin(value)}\n`);
  });
  return `host ${config.name}\n${lines.join('')}`;
}
