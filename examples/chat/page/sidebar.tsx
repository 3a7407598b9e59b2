import { useConnectionState, useSubscription } from '@ringcast/react';
import useSWR from 'swr';
import { api, type Session } from './api.ts';

type ListedChat = { id: string; title: string; owner: string };

export function Sidebar({ session: { user, model }, current }: { session: Session; current: string }) {
  const { data: chats = [], mutate } = useSWR('/chats', (path) => api<ListedChat[]>(path));
  useSubscription(`user.${user}.chats`, {
    presence: false,
    onMessage: () => mutate(),
    onGap: () => mutate(),
  });
  const { state } = useConnectionState();
  const signOut = () => api('/session', {}, 'DELETE').then(() => location.assign('/'));

  return (
    <aside>
      <h1>Shop assistant</h1>
      <a className="button" href="#">
        New chat
      </a>
      <nav aria-label="Chats">
        {chats.map(({ id, title, owner }) => (
          <a key={id} href={`#${id}`} aria-current={id === current}>
            {title} {owner !== user && <small>from {owner}</small>}
          </a>
        ))}
      </nav>
      <footer>
        <span>
          {user}
          <small role="status">{state === 'connected' ? `Model: ${model}` : `${state}…`}</small>
        </span>
        <button onClick={signOut}>Sign out</button>
      </footer>
    </aside>
  );
}
