declare module 'ssh2/lib/protocol/handlers.js' {
  /** By message number. */
  const handlers: (((protocol: unknown, payload: Buffer) => unknown) | undefined)[];
  export default handlers;
}

// ssh2's index also loads its server, its key generator, and with its HTTP agents all of Node's http and tls.
declare module 'ssh2/lib/client.js' {
  export { Client as default } from 'ssh2';
}

declare module 'ssh2/lib/protocol/keyParser.js' {
  import type { utils } from 'ssh2';

  const keyParser: Pick<typeof utils, 'parseKey'>;
  export default keyParser;
}

declare module 'ssh2/lib/protocol/constants.js' {
  const constants: Record<`${'SUPPORTED' | 'DEFAULT'}_${'KEX' | 'SERVER_HOST_KEY' | 'CIPHER' | 'MAC'}`, string[]>;
  export default constants;
}

declare module 'ssh2/lib/protocol/utils.js' {
  const utils: { sigSSHToASN1(signature: Buffer, algorithm: string): Buffer };
  export default utils;
}
