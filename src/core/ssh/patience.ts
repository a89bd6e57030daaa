/** Work that waits for ever on a silent link never fails or is retried, so these apply unless the config says otherwise. */
export const PATIENCE = ['ServerAliveInterval=10', 'ConnectTimeout=30'];
