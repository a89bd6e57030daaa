declare module 'ssh2/lib/protocol/handlers.js' {
  /** By message number. */
  const handlers: (((protocol: unknown, payload: Buffer) => unknown) | undefined)[];
  export default handlers;
}
