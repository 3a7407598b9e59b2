import { RingcastProvider } from '@ringcast/react';
import { StrictMode } from 'react';
import { createRoot } from 'react-dom/client';
import { openSession } from './backend.ts';
import { Chat } from './chat.tsx';

// The session's id is in the address, so a reload or a second tab finds the same chat.
const session = new URLSearchParams(location.search).get('session') ?? crypto.randomUUID();
history.replaceState(null, '', `?${new URLSearchParams({ session })}`);

const root = createRoot(document.getElementById('root')!);
const fetchToken = async () => (await openSession(session)).token;

try {
  const { url, model } = await openSession(session);
  root.render(
    <StrictMode>
      <RingcastProvider url={url} token={fetchToken}>
        <Chat session={session} model={model} />
      </RingcastProvider>
    </StrictMode>,
  );
} catch (error) {
  root.render(<p role="alert">{(error as Error).message}</p>);
}
