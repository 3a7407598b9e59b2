import type { pipe as eagerPipe } from './pipe.ts';

/** Stands in for index.ts in a bundle for browsers, by package.json's `browser`: a page seldom pipes. */
export const pipe: typeof eagerPipe = async (...args) => {
  // A promise that rejects during the import is not unhandled.
  if (args[3] instanceof Promise) args[3].catch(() => {});
  return (await import('./pipe.ts')).pipe(...args);
};
