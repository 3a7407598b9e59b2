/** What a message says of a part. A reader adds `step`, and the `text` or `input` that deltas bring. */
export type Part = Identified &
  (
    | { type: 'text'; citations?: readonly Citation[] }
    /** `signature` is whatever the provider wants back with the reasoning, encrypted content included. */
    | { type: 'reasoning'; signature?: string; redacted?: boolean }
    | ToolPart
    | { type: 'source'; url?: string; title?: string; media_type?: string; filename?: string }
    /** `url` may be a `data:` URL. */
    | { type: 'file'; url: string; media_type: string; filename?: string }
    | { type: 'data'; name: string; data: unknown }
    | { type: 'metadata'; data: unknown }
    /** Content of a kind that has no part of its own, under the provider's name for it. */
    | { type: 'opaque'; kind: string; data: unknown }
  );

interface Identified {
  id?: string;
  /** The provider's own fields, where they say more than the common ones. */
  details?: unknown;
}

interface ToolPart {
  type: 'tool';
  id: string;
  name?: string;
  arguments?: unknown;
  result?: unknown;
  error?: unknown;
  /** The provider runs it, so the application must not. */
  provider_executed?: boolean;
  /** The latest output of a tool that is still running. */
  progress?: unknown;
  /** The request waits for its answer until there is `approved`, a result or an error. */
  approval?: { id: string; approved?: boolean; reason?: string };
  signature?: string;
}

/** `start` and `end` are in the provider's own units. */
export interface Citation {
  url?: string;
  title?: string;
  cited_text?: string;
  start?: number;
  end?: number;
  details?: unknown;
}
