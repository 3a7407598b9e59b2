import type { pipe as eagerPipe } from './pipe.ts';

/** Stands in for index.ts in a bundle for browsers, by package.json's `browser`: a page seldom pipes. */
export const pipe: typeof eagerPipe = async (rest, transport, topic, source, options) => {
  // A promise that rejects during the import is not unhandled.
  if (source instanceof Promise) source.catch(() => {});
  return (await import('./pipe.ts')).pipe(rest, transport, topic, source, options);
};
