import type { TokenRequest } from '@ringcast/client';
import { RingcastProvider } from '@ringcast/react';
import { StrictMode, useEffect, useState, useSyncExternalStore } from 'react';
import { createRoot } from 'react-dom/client';
import { api, type SavedChat, type Session } from './api.ts';
import { Chat } from './chat.tsx';
import { Sidebar } from './sidebar.tsx';
import { SignIn } from './sign-in.tsx';

async function fetchToken({ topics }: TokenRequest) {
  return (await api<{ token: string }>('/token', { topics })).token;
}

function App({ session }: { session: Session }) {
  const id = useSyncExternalStore(onHashChange, () => location.hash.slice(1));
  return (
    <RingcastProvider url={session.ringcastUrl} token={fetchToken}>
      <Sidebar session={session} current={id} />
      <OpenChat key={id} id={id} user={session.user} />
    </RingcastProvider>
  );
}

/** The chat's id is in the address, so that a reload or a second tab finds it. With none, a new chat begins. */
function OpenChat({ id, user }: { id: string; user: string }) {
  const [saved, setSaved] = useState<SavedChat>();
  const [error, setError] = useState<Error>();
  useEffect(() => {
    if (id) api<SavedChat>(`/chats/${encodeURIComponent(id)}`).then(setSaved, setError);
    else api<{ id: string }>('/chats', {}).then(({ id }) => location.replace(`#${id}`), setError);
  }, [id]);
  return (
    <main>{saved ? <Chat saved={saved} user={user} /> : error && <p role="alert">{error.message}</p>}</main>
  );
}

function onHashChange(listener: () => void) {
  addEventListener('hashchange', listener);
  return () => removeEventListener('hashchange', listener);
}

const session = await api<Session>('/session').catch(() => undefined);
createRoot(document.getElementById('root')!).render(
  <StrictMode>{session ? <App session={session} /> : <SignIn />}</StrictMode>,
);
