import { createRequire } from 'node:module';

/** The package refers to itself by name, which works from the source and from `dist/` alike. */
export const VERSION = (createRequire(import.meta.url)('ringcast/package.json') as { version: string })
  .version;
