declare const TSH_VERSION: string | undefined;

/** Filled in by the build. */
export const version: string = typeof TSH_VERSION === 'string' ? TSH_VERSION : 'unbuilt';
