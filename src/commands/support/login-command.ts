import type { LoginEvent, LoginOptions } from '../../core/ssh/host.js';
import { prompterFor } from '../../tui/prompts/prompter.js';
import { TshCommand } from './command.js';
import { flag } from './flags.js';

/** Makes a line of ssh_config in which the value stays one word, whatever it holds. */
export function optionOf(keyword: string): (value: string) => string {
  return (value) => `${keyword}="${value.replace(/["\\]/g, '\\$&')}"`;
}

/** ssh's flags that several commands share. Each stands for a line of ssh_config. */
export const sshFlag = {
  ipv4: (): boolean => flag.boolean('-4', 'Use IPv4 only', { sshOption: () => 'AddressFamily=inet' }),
  ipv6: (): boolean => flag.boolean('-6', 'Use IPv6 only', { sshOption: () => 'AddressFamily=inet6' }),
  forwardAgent: (): boolean => flag.boolean('-A', 'Forward the agent', { sshOption: () => 'ForwardAgent=yes' }),
  compress: (): boolean => flag.boolean('-C', 'Compress', { sshOption: () => 'Compression=yes' }),
  ciphers: (): string | undefined =>
    flag.string('-c', 'CIPHERS', 'The ciphers to offer', { sshOption: (list) => `Ciphers=${list}` }),
  port: (name: '-p' | '-P'): string | undefined =>
    flag.string(name, 'PORT', "The server's port", { sshOption: (port) => `Port=${port}` }),
  user: (): string | undefined => flag.string('-l', 'USER', 'Log in as this user', { sshOption: optionOf('User') }),
  macs: (): string | undefined => flag.string('-m', 'MACS', 'The MACs to offer', { sshOption: optionOf('MACs') }),
  bindAddress: (): string | undefined =>
    flag.string('-b', 'ADDRESS', 'Connect from this address', { sshOption: optionOf('BindAddress') }),
  bindInterface: (): string | undefined =>
    flag.string('-B', 'INTERFACE', 'Connect from this interface', { sshOption: optionOf('BindInterface') }),
  pkcs11Provider: (): string | undefined =>
    flag.string('-I', 'LIBRARY', 'Use the keys of this PKCS#11 library', {
      completes: 'file',
      sshOption: optionOf('PKCS11Provider'),
    }),
  gatewayPorts: (): boolean =>
    flag.boolean('-g', 'Let other machines use the local ports', { sshOption: () => 'GatewayPorts=yes' }),
  logFile: (): string | undefined => flag.string('-E', 'FILE', 'Append messages to this file', { completes: 'file' }),
};

/** A command that logs in. */
export abstract class LoginCommand extends TshCommand {
  configFile = flag.string('-F', 'FILE', 'Read this ssh config, or none', { completes: 'file' });
  identityFiles = flag.list('-i', 'FILE', 'Log in with this key, or PKCS#11 URI', { completes: 'file' });
  sshOptions = flag.list('-o', 'KEY=VALUE', 'Set an option of ssh_config', {
    completes: 'ssh-option',
    sshOption: (option) => option,
  });
  jumpHosts = flag.string('-J', 'HOSTS', 'Connect through these jump hosts', {
    completes: 'hosts',
    sshOption: (hosts) => `ProxyJump=${hosts}`,
  });
  verbosity = flag.counter('-v', 'Say what is going on');
  transport = flag.choice('--transport', ['builtin', 'openssh'], "tsh's own SSH, or the system's ssh");

  override get debugging(): boolean {
    return this.verbosity > 0;
  }

  /** A command with -q returns it here, which silences banners and notices. */
  protected get silent(): boolean {
    return false;
  }

  protected loginOptions(): LoginOptions {
    return {
      configFile: this.configFile,
      identityFiles: this.identityFiles,
      sshOptions: this.given.flatMap(({ spec, value }) => spec.sshOption?.(value ?? '') ?? []),
      transport: this.transport,
      env: this.context.env,
      prompter: prompterFor(this.context.terminal),
      onEvent: (event) => this.showLoginEvent(event),
    };
  }

  private showLoginEvent({ type, host, text }: LoginEvent): void {
    if (type === 'debug' ? !this.debugging : this.silent && type !== 'instruction') return;
    this.context.terminal.print(
      type === 'banner' || type === 'instruction' ? text.trimEnd() : `${this.title}: ${host}: ${text}`,
    );
  }
}
