import { EventEmitter, once } from 'node:events';
import { registerHooks } from 'node:module';
import { JSDOM } from 'jsdom';
import { StrictMode, createElement, useEffect } from 'react';

registerHooks({
  resolve: (specifier, context, next) =>
    next(
      specifier,
      specifier.startsWith('@ringcast/') ? { ...context, conditions: ['ringcast-source'] } : context,
    ),
});

/** The hooks import the client by its package name, so they load after the resolver above is in place. */
export const hooks = await import('../../clients/react/src/index.ts');

/** Mounts a hook under StrictMode and a provider. `html` is server markup to hydrate. */
export async function renderHook(
  t,
  providerProps,
  useHook,
  { props = {}, html = '', view = (_) => null } = {},
) {
  globalThis.window ??= new JSDOM().window;
  globalThis.document ??= window.document;
  const { createRoot, hydrateRoot } = await import('react-dom/client');
  const container = Object.assign(window.document.createElement('div'), { innerHTML: html });
  const commits = new EventEmitter();
  const results = [];
  const faults = [];

  function Probe(given) {
    const result = useHook(given);
    useEffect(() => {
      results.push(result);
      commits.emit('commit');
    });
    return view(result);
  }
  const tree = (given, provider = providerProps) =>
    createElement(
      StrictMode,
      null,
      createElement(hooks.RingcastProvider, provider, createElement(Probe, given)),
    );
  const options = { onRecoverableError: (error) => faults.push(error) };
  const root = html ? hydrateRoot(container, tree(props), options) : createRoot(container, options);
  if (!html) root.render(tree(props));
  t.after(() => root.unmount());

  async function until(holds) {
    const signal = AbortSignal.timeout(20_000);
    while (!results.length || !holds(results.at(-1))) {
      await once(commits, 'commit', { signal }).catch(() => {
        throw new Error(`Gave up waiting for ${holds}: ${JSON.stringify(results.at(-1))}`);
      });
    }
    return results.at(-1);
  }
  return {
    results,
    faults,
    container,
    until,
    rerender: (...args) => root.render(tree(...args)),
    unmount: () => root.unmount(),
  };
}
