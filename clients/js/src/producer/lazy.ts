import type { publish as eagerPublish } from './publish.ts';

let loaded: Promise<{ publish: typeof eagerPublish }> | undefined;

/**
 * Stands in for index.ts in a bundle for browsers, by package.json's `browser`: a page seldom writes a stream. Once
 * one has, all messages take this way, which keeps their order.
 */
export const publish: typeof eagerPublish = (rest, frame, send) => {
  loaded ||= frame.data?.stream_id && import('./publish.ts');
  return loaded
    ? loaded.then(
        (module) => module.publish(rest, frame, send),
        () => send(frame),
      )
    : send(frame);
};
