import { useSyncExternalStore } from 'react';
import { SERVER_URL } from './server.ts';
import { recall, remember } from './storage.ts';

interface Session {
  token?: string;
  /** Why the last token was dropped. */
  refusal?: string;
}

type TabMessage = { kind: 'ask' } | { kind: 'offer'; token: string } | { kind: 'signOut' };

// The token lasts only as long as a tab does. A new tab gets it from one that is open.
const tabs = new BroadcastChannel(`ringcast ${SERVER_URL}`);
const listeners = new Set<() => void>();
let session: Session = {};

const tellTabs = (message: TabMessage) => tabs.postMessage(message);

function setSession(next: Session): void {
  session = next;
  remember('sessionStorage', 'token', next.token);
  for (const listener of listeners) listener();
}

export function signIn(token: string): void {
  setSession({ token: token.trim().replace(/^Bearer\s+/i, '') || undefined });
}

export function signOut(): void {
  setSession({});
  tellTabs({ kind: 'signOut' });
}

export function dropRefusedToken(refusal: string): void {
  setSession({ refusal });
}

/** A link carries its token in the fragment, which no request includes. It leaves the address bar at once. */
function takeTokenFromLink(): void {
  const token = /^#token=(.*)/.exec(location.hash)?.[1];
  if (token === undefined) return;
  history.replaceState(null, '', '#/overview');
  signIn(token);
}

export function startSession(): void {
  session = { token: recall('sessionStorage', 'token') };
  takeTokenFromLink();
  addEventListener('hashchange', takeTokenFromLink);
  tabs.onmessage = ({ data }: MessageEvent<TabMessage>) => {
    if (data.kind === 'ask' && session.token) tellTabs({ kind: 'offer', token: session.token });
    if (data.kind === 'offer' && !session.token && !session.refusal) signIn(data.token);
    if (data.kind === 'signOut') setSession({});
  };
  if (!session.token) tellTabs({ kind: 'ask' });
}

function listen(listener: () => void): () => void {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

export function useSession(): Session {
  return useSyncExternalStore(listen, () => session);
}
