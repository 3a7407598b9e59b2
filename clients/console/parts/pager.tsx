import { useState } from 'react';

interface Pages {
  /** What to add to a list's query for the present page. */
  query: string;
  newer(): void;
  older(before: string): void;
}

export function usePages(): Pages {
  // The item before which each page that was turned to begins.
  const [trail, setTrail] = useState<string[]>([]);
  return {
    query: trail.length > 0 ? `&before=${encodeURIComponent(trail.at(-1)!)}` : '',
    newer: () => setTrail(trail.slice(0, -1)),
    older: (before) => setTrail([...new Set([...trail, before])]),
  };
}

/** `oldest` is the id of the page's oldest item, if there are older ones. */
export function Pager({ pages, oldest }: { pages: Pages; oldest: string | undefined }) {
  if (!oldest && !pages.query) return null;
  return (
    <footer className="actions">
      <button disabled={!pages.query} onClick={pages.newer}>
        Newer
      </button>
      <button disabled={!oldest} onClick={() => pages.older(oldest!)}>
        Older
      </button>
    </footer>
  );
}
