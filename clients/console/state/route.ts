import { useSyncExternalStore } from 'react';

export type ViewName = 'overview' | 'topics' | 'tail' | 'publish' | 'playground';

export function linkTo(view: ViewName, topic?: string): string {
  return topic ? `#/${view}?${new URLSearchParams({ topic })}` : `#/${view}`;
}

function listen(listener: () => void): () => void {
  addEventListener('hashchange', listener);
  return () => removeEventListener('hashchange', listener);
}

/** The view and topic that the fragment names, so that reload, back and bookmarks all work. */
export function useRoute(): { view: string; topic: string | undefined } {
  const [view = '', query] = useSyncExternalStore(listen, () => location.hash)
    .slice(2)
    .split('?');
  return { view, topic: new URLSearchParams(query).get('topic') ?? undefined };
}
